package mapping

import "fmt"

// Set makes e part of the map, or unmaps its range if e is a hole. Blocks that
// were mapped there are retired, unless they are shared. It works a leaf at a time, so its
// cost follows the extents that it meets, not e's length. It returns how many
// blocks from the start of e are done, which is all of them unless it fails.
func (t *Tree) Set(e Extent) (Blocks, error) {
	if e.LBN > MaxLBN || e.Len > Blocks(MaxLBN-e.LBN) {
		return 0, fmt.Errorf("%d blocks at %d reach past the largest disk", e.Len, e.LBN)
	}
	o := op{Tree: t, write: true}
	defer o.finish()
	if err := o.reserve(); err != nil {
		return 0, err
	}
	for rest := e; rest.Len > 0; {
		var done edit
		err := o.run(func() (err error) {
			done, err = o.setInLeaf(rest)
			return err
		})
		if err != nil {
			return e.Len - rest.Len, err
		}
		if done.unsettled {
			// The change has been made, and the tree is valid with an underfull
			// page. A fault here is left for a request that needs that page.
			o.siblingsTried = 0
			_ = o.run(func() error { return o.settle(done.target.LBN) })
		}
		rest = rest.After(done.target.Len)
	}
	return e.Len, nil
}

// edit is a planned change to one leaf: records from to to give way to others.
type edit struct {
	target    Mapping
	from, to  int
	with      [3]Mapping // what is left before the target, the target, and after
	count     int
	overlaps  bool // the target's range is not all a hole
	frees     bool // some of the blocks there are the tree's own
	unsettled bool // pages on the path may be underfull afterwards
}

// plan works out how a leaf takes target.
func (t *Tree) plan(leaf *leaf, target Mapping) edit {
	// The neighbours on both sides are rewritten too, in case they coalesce.
	ed := edit{target: target, to: leaf.last(target.End()) + 1}
	if target.LBN > 0 {
		ed.from = max(leaf.last(target.LBN-1), 0)
	}
	var before, after Mapping
	if ed.from < ed.to {
		before = leaf.mapping(ed.from).clip(0, target.LBN)
		after = leaf.mapping(ed.to-1).clip(target.End(), MaxLBN)
	}
	for _, e := range [...]Mapping{before, target, after} {
		switch {
		case e.Hole():
		case ed.count > 0 && adjoin(ed.with[ed.count-1], e):
			ed.with[ed.count-1].Len += e.Len
		default:
			ed.with[ed.count] = e
			ed.count++
		}
	}
	for i := ed.from; i < ed.to && !ed.frees; i++ {
		gone := leaf.mapping(i).clip(target.LBN, target.End())
		ed.overlaps, ed.frees = ed.overlaps || gone.Len > 0, t.ownPart(gone).Len > 0
	}
	return ed
}

// adjoin reports whether b continues a, so that one extent can stand for both.
func adjoin(a, b Mapping) bool {
	return a.End() == b.LBN && a.PBN+PBN(a.Len) == b.PBN && a.Birth == b.Birth && a.Len+b.Len <= maxExtentLen
}

func (ed *edit) growth() int { return ed.count - (ed.to - ed.from) }

// fruitless reports whether the edit only unmaps blocks that stay in use.
func (ed *edit) fruitless() bool { return ed.target.Hole() && !ed.frees }

// setInLeaf applies as much of e as falls in one leaf.
func (o *op) setInLeaf(e Extent) (edit, error) {
	if !e.Hole() {
		e.Len = min(e.Len, maxExtentLen)
	}
	if o.head.Height == 0 {
		if e.Hole() {
			return edit{target: Mapping{Extent: e}}, nil
		}
		if err := o.plant(); err != nil {
			return edit{}, err
		}
	}
	for {
		if err := o.descend(e.LBN); err != nil {
			return edit{}, err
		}
		leaf := o.path[0].node.leaf()
		ed := o.plan(&leaf, Mapping{clip(e, e.LBN, o.path[0].hi), o.head.Since})
		count := leaf.count() + ed.growth()
		ed.unsettled = count == 0 || ed.growth() < 0 && count < o.minimum(leaf.node)
		switch {
		case e.Hole() && !ed.overlaps:
			return ed, nil
		case count <= o.forest.leafFanout && leaf.takes(ed.from, ed.to, ed.with[:ed.count]):
			return ed, o.apply(&ed)
		}
		if err := o.split(ed.to == leaf.count() && !e.Hole(), ed.fruitless()); err != nil {
			return edit{}, err
		}
	}
}

// apply changes the path's leaf and tells the store.
func (o *op) apply(ed *edit) error {
	s, target := &o.path[0], ed.target
	if err := o.begin(0, ed.fruitless() && o.shares(s.ref)); err != nil {
		return err
	}
	leaf := s.node.leaf()
	for i := ed.from; i < ed.to; i++ {
		if gone := leaf.mapping(i).clip(target.LBN, target.End()); gone.Len > 0 {
			o.letGo(gone)
		}
	}
	s.page.Lock()
	leaf.replace(ed.from, ed.to, ed.with[:ed.count])
	s.page.Unlock()

	o.head.Extents += int64(ed.growth())
	if !target.Hole() {
		o.head.Mapped += target.Len
		o.addData(int64(target.Len))
	}
	o.forest.store.Log(o.id, target.Extent)
	return nil
}
