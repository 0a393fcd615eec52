package mapping

// minimum returns the count below which a page is underfull.
func (t *Tree) minimum(n node) int { return max(t.forest.fanout(n)/4, 2) }

// settle rebalances the path to lbn until no page on it is underfull.
func (o *op) settle(lbn LBN) error {
	for o.head.Height > 0 {
		if err := o.descend(lbn); err != nil {
			return err
		}
		level, top := 0, o.head.Height-1
		for level < top && (o.path[level].node.count() >= o.minimum(o.path[level].node) || o.path[level+1].node.count() == 1) {
			level++
		}
		var err error
		switch {
		case level < top:
			err = o.rebalance(level)
		case top > 0 && o.path[top].node.count() == 1:
			err = o.collapse()
		case top == 0 && o.path[0].node.count() == 0:
			err = o.uproot()
		default:
			return nil
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// uproot frees the last leaf, which is empty, so that it keeps no file long.
func (o *op) uproot() error {
	if err := o.begin(0, false); err != nil {
		return err
	}
	o.drop(&o.path[0])
	o.setRoot(ref{level: -1})
	return nil
}

// collapse replaces the root by its only child.
func (o *op) collapse() error {
	top := o.head.Height - 1
	if err := o.begin(top, false); err != nil {
		return err
	}
	o.drop(&o.path[top])
	o.setRoot(o.path[top-1].ref)
	return nil
}

// rebalance merges the path's page at level with a sibling, or evens them out
// if the result would soon split again.
func (o *op) rebalance(level int) error {
	page, parent := &o.path[level], &o.path[level+1]
	slot := page.slot + 1
	if slot == parent.node.count() {
		slot = page.slot - 1
	}
	sibling, err := o.visit(parent.node.child(parent.ref, slot), slot)
	if err != nil {
		return err
	}
	if err := o.written(&sibling); err != nil {
		return err
	}
	total := page.node.count() + sibling.node.count()
	merging := total <= o.forest.fanout(page.node)*3/4 || page.node.count() == 0
	if err := o.begin(level, !merging && o.shares(sibling.ref)); err != nil {
		return err
	}
	if merging {
		o.merge(page, &sibling)
		return nil
	}
	if err := o.own(&sibling); err != nil {
		return err
	}
	left, right := page, &sibling
	if slot < page.slot {
		left, right = right, left
	}
	seam := left.node.count()
	shift(left, right, total/2)
	if seam < total/2 {
		o.coalesce(left, seam)
	} else {
		o.coalesce(right, seam-total/2)
	}
	parent.page.Lock()
	parent.node.setKey(right.slot, right.lo)
	parent.page.Unlock()
	return nil
}

// merge has page take over its sibling's records and range.
func (o *op) merge(page, sibling *step) {
	at, seam := page.node.count(), page.node.count()
	if sibling.slot < page.slot {
		at, seam = 0, sibling.node.count()
		page.slot, page.lo = sibling.slot, sibling.lo
	}
	page.page.Lock()
	page.node.splice(at, at, sibling.node.records(0, sibling.node.count()))
	page.page.Unlock()
	o.coalesce(page, seam)

	parent := &o.path[page.level+1]
	parent.page.Lock()
	parent.node.spliceChild(page.slot, page.slot+2, page.ref)
	parent.page.Unlock()
	o.drop(sibling)
}

// coalesce joins extents i-1 and i, which a leaf boundary had kept apart.
func (o *op) coalesce(s *step, i int) {
	if s.level > 0 || i == 0 || i == s.node.count() {
		return
	}
	a, b := s.node.mapping(i-1), s.node.mapping(i)
	if !adjoin(a, b) {
		return
	}
	a.Len += b.Len
	s.page.Lock()
	s.node.splice(i-1, i+1, appendMapping(make([]byte, 0, extentSize), a))
	s.page.Unlock()
	o.head.Extents--
}
