package mapping

import "errors"

// plant gives the empty tree its first leaf.
func (o *op) plant() error {
	if err := o.begin(0, false); err != nil {
		return err
	}
	leaf, err := o.create(0)
	if err == nil {
		o.setRoot(leaf.ref)
	}
	return err
}

// split takes one step towards room in the path's leaf: it splits the lowest
// page whose parent can take another child. If the disk is being written in
// ascending order, the left half of a leaf will not grow, so it stays fuller.
func (o *op) split(appending, optional bool) error {
	level, top := 0, o.head.Height-1
	for level < top && o.path[level+1].node.count() >= o.forest.innerFanout {
		level++
	}
	if level+1 == maxHeight {
		return errors.New("the extent map has reached its greatest height")
	}
	if err := o.begin(level, optional); err != nil {
		return err
	}
	right, err := o.create(level)
	if err != nil {
		return err
	}
	var root step
	if level == top {
		if root, err = o.create(level + 1); err != nil {
			o.drop(&right)
			return err
		}
	}

	left := &o.path[level]
	keep := left.node.count() / 2
	if appending && level == 0 {
		keep = left.node.count() * 9 / 10
	}
	shift(left, &right, keep)

	if level == top {
		o.path[level+1] = root
		o.setRoot(root.ref)
	}
	parent := &o.path[level+1]
	parent.page.Lock()
	parent.node.setChild(left.slot, left.ref)
	parent.node.spliceChild(left.slot+1, left.slot+1, right.ref)
	parent.page.Unlock()
	return nil
}

// shift moves records between neighbours until the left one has keep of them
// and the right one at least one. Each part must fit. The caller updates the parent.
func shift(left, right *step, keep int) {
	left.page.Lock()
	right.page.Lock()
	defer left.page.Unlock()
	defer right.page.Unlock()
	if left.level == 0 {
		unpacked(func(list []Mapping) {
			left.node.pack(list[:keep])
			right.node.pack(list[keep:])
			left.hi, right.lo = list[keep].LBN, list[keep].LBN
		}, left.node, right.node)
		return
	}
	if count := left.node.count(); keep < count {
		right.node.splice(0, 0, left.node.records(keep, count))
		left.node.splice(keep, count, nil)
	} else {
		left.node.splice(count, count, right.node.records(0, keep-count))
		right.node.splice(0, keep-count, nil)
	}
	right.lo = right.node.key(0)
	left.hi = right.lo
}
