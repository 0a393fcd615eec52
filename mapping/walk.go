package mapping

import (
	"errors"

	"github.com/thinbd/thinbd/backing"
)

// SkipPage is how [Visitor.Enter] passes over a page and all that lies below it.
var SkipPage = errors.New("skip this page") //nolint:errname,revive,staticcheck // it is no failure, like fs.SkipDir

// Page is what a tree says of one of its pages. Trees that share the page agree on all of it.
type Page struct {
	PBN        PBN
	Generation Generation
	Level      int // 0 for a leaf
	Start, End LBN // the part of the disk that it covers
}

func (r ref) describe() Page { return Page{r.pbn, r.gen, r.level, r.lo, r.hi} }

// Visitor receives the parts of a tree in the order of the disk.
type Visitor struct {
	// Enter receives each page before it is read. Any error but SkipPage ends the walk.
	Enter func(Page) error
	// Leave receives each page that was entered, after all that lies below it.
	Leave func(Page)
	// Extent receives each extent. An error ends the walk.
	Extent func(Mapping) error
	// Fault receives each page that is unreadable, malformed or out of place.
	// The walk skips what lies below it, and leaves it next.
	Fault func(*PageError)
}

// Walk verifies and visits a tree that nothing is changing. It holds no lock and
// no page while it calls the visitor, which may therefore use other trees.
func (t *Tree) Walk(v Visitor) error {
	t.mu.RLock()
	root := t.root()
	t.mu.RUnlock()
	if root.level < 0 {
		return nil
	}
	return t.walk(root, v, make([]byte, (root.level+1)*backing.BlockSize))
}

// walk has room in copies for one page of each level.
func (t *Tree) walk(r ref, v Visitor, copies []byte) error {
	if err := v.Enter(r.describe()); errors.Is(err, SkipPage) {
		return nil
	} else if err != nil {
		return err
	}
	n := node(copies[:backing.BlockSize])
	if fault := t.fetch(r, n); fault != nil {
		v.Fault(fault)
		clear(n)
	}
	leaf := n.leaf()
	for i := range n.count() {
		var err error
		if n.isLeaf() {
			err = v.Extent(leaf.mapping(i))
		} else {
			err = t.walk(n.child(r, i), v, copies[backing.BlockSize:])
		}
		if err != nil {
			return err
		}
	}
	v.Leave(r.describe())
	return nil
}

// fetch copies a page into n, and verifies it.
func (t *Tree) fetch(r ref, n node) *PageError {
	cache := t.forest.cache
	if err := cache.Reserve(1); err != nil {
		return r.failed(err)
	}
	defer cache.Unreserve(1)
	page, err := cache.Get(r.key(), r.class())
	if err != nil {
		return r.failed(err)
	}
	copy(n, page.Bytes())
	page.Release()
	t.report(r, n, false)
	fault, _ := errors.AsType[*PageError](r.verify(n))
	return fault
}

// Holds reports whether p is a page of this tree. It reads only the pages above it.
func (t *Tree) Holds(p Page) (holds bool, err error) {
	o := op{Tree: t}
	defer o.finish()
	err = o.run(func() error {
		if p.Level >= t.head.Height {
			return nil
		}
		r, _, err := o.descendAbove(p.Level, p.Start)
		holds = err == nil && r.describe() == p
		return err
	})
	return holds, err
}
