package mapping

import (
	"errors"
	"slices"
)

var errLeftAlone = errors.New("the leaf and its sibling do not fit in one")

// minimum returns the count below which a page is underfull.
func (t *Tree) minimum(n node) int { return max(t.forest.fanout(n)/4, 2) }

// settle rebalances the path to lbn until no page on it is underfull, but for a leaf that can merge with none.
func (o *op) settle(lbn LBN) error {
	for o.head.Height > 0 {
		if err := o.descend(lbn); err != nil {
			return err
		}
		level, top := 0, o.head.Height-1
		if o.siblingsTried == 2 {
			level = min(1, top)
		}
		for level < top && (o.path[level].node.count() >= o.minimum(o.path[level].node) || o.path[level+1].node.count() == 1) {
			level++
		}
		var err error
		switch {
		case level < top:
			if err = o.rebalance(level); errors.Is(err, errLeftAlone) {
				o.siblingsTried, err = o.siblingsTried+1, nil
			}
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
// if the result would soon split again. Leaves are not evened out, since their
// extents may take far more room together than apart.
func (o *op) rebalance(level int) error {
	page, parent := &o.path[level], &o.path[level+1]
	slot := page.slot + 1
	if slot == parent.node.count() || level == 0 && o.siblingsTried > 0 && page.slot > 0 {
		slot = page.slot - 1
	}
	sibling, err := o.visit(parent.node.child(parent.ref, slot), slot)
	if err != nil {
		return err
	}
	merging := o.mergeable(page.node, sibling.node)
	if !merging && level == 0 {
		return errLeftAlone
	}
	if err := o.written(&sibling); err != nil {
		return err
	}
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
	shift(left, right, (left.node.count()+right.node.count())/2)
	parent.page.Lock()
	parent.node.setKey(right.slot, right.lo)
	parent.page.Unlock()
	return nil
}

// mergeable reports whether page is empty, or would be at most three quarters full with its sibling's records.
func (o *op) mergeable(page, sibling node) (ok bool) {
	ok = page.count()+sibling.count() <= o.forest.fanout(sibling)*3/4
	if ok && page.isLeaf() {
		unpacked(func(list []Mapping) { ok = fits(list, 3) }, page, sibling)
	}
	return ok || page.count() == 0
}

// merge has page take over its sibling's records and range.
func (o *op) merge(page, sibling *step) {
	left, right, at := page.node, sibling.node, page.node.count()
	if sibling.slot < page.slot {
		left, right, at = right, left, 0
		page.slot, page.lo = sibling.slot, sibling.lo
	}
	page.page.Lock()
	switch {
	case page.node.count() == 0:
		page.node.copyFrom(sibling.node)
	case page.level > 0:
		page.node.splice(at, at, sibling.node.records(0, sibling.node.count()))
	default:
		unpacked(func(list []Mapping) { page.node.pack(o.coalesce(list, left.count())) }, left, right)
	}
	page.page.Unlock()

	parent := &o.path[page.level+1]
	parent.page.Lock()
	parent.node.spliceChild(page.slot, page.slot+2, page.ref)
	parent.page.Unlock()
	o.drop(sibling)
}

// coalesce joins extents i-1 and i, which a leaf boundary had kept apart, unless
// the longer extent would make every record wider than there is room for.
func (o *op) coalesce(list []Mapping, i int) []Mapping {
	if i == 0 || i == len(list) || !adjoin(list[i-1], list[i]) {
		return list
	}
	second := list[i]
	list[i-1].Len += second.Len
	if list = slices.Delete(list, i, i+1); fits(list, 4) {
		o.head.Extents--
		return list
	}
	list[i-1].Len -= second.Len
	return slices.Insert(list, i, second)
}
