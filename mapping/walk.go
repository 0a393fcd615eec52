package mapping

import (
	"context"
	"errors"
)

// Visitor receives the parts of a tree in the order of the disk.
type Visitor struct {
	// Page receives each page, before it is read, and the range that it covers.
	Page   func(at PBN, start, end LBN)
	Extent func(Extent)
	// Fault receives each page that is unreadable, malformed or out of place.
	// The walk skips what lies below it.
	Fault func(*PageError)
}

// Walk verifies and visits the whole tree, pinning one path at a time. No
// change may be under way. It fails only if it cannot go on.
func (t *Tree) Walk(ctx context.Context, v Visitor) error {
	if err := t.cache.Reserve(maxHeight); err != nil {
		return err
	}
	defer t.cache.Unreserve(maxHeight)
	t.mu.RLock()
	root := t.root()
	t.mu.RUnlock()
	if root.level < 0 {
		return nil
	}
	return t.walk(ctx, root, v)
}

func (t *Tree) walk(ctx context.Context, r ref, v Visitor) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	v.Page(r.pbn, r.lo, r.hi)
	page, err := t.cache.Get(r.key(), r.class())
	if err != nil {
		v.Fault(r.failed(err))
		return nil
	}
	defer page.Release()
	n := node(page.Bytes())
	t.report(r, n, false)
	if fault, ok := errors.AsType[*PageError](r.verify(n)); ok {
		v.Fault(fault)
		return nil
	}
	for i := range n.count() {
		if n.isLeaf() {
			v.Extent(n.extent(i))
		} else if err := t.walk(ctx, n.child(r, i), v); err != nil {
			return err
		}
	}
	return nil
}
