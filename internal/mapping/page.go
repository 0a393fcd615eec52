package mapping

import (
	"fmt"

	"github.com/thinbd/thinbd/blockcache"
	"github.com/thinbd/thinbd/internal/store"
)

// PageError says that a page could not be used, and which blocks of the disk it covers.
type PageError struct {
	Start, End store.LBN
	Err        error
}

func (e *PageError) Error() string { return e.Err.Error() }
func (e *PageError) Unwrap() error { return e.Err }

// ref is all that a parent says of a page.
type ref struct {
	pbn    store.PBN
	gen    store.Generation
	level  int
	lo, hi store.LBN
	parent uint64 // its page ID, or 0 for the root
}

func (r ref) key() blockcache.Key { return blockcache.Key(r.pbn) }

func (r ref) class() blockcache.Class {
	if r.level == 0 {
		return Leaves
	}
	return Interior
}

func (r ref) failed(err error) *PageError { return &PageError{r.lo, r.hi, err} }

// verify makes sure that n is the page meant, and not an intact older one that
// a lost write left in its place.
func (r ref) verify(n node) error {
	var why string
	switch gen := store.BlockGeneration(n); {
	case gen != r.gen:
		why = fmt.Sprintf("generation %d instead of %d", gen, r.gen)
	case n.level() != r.level:
		why = fmt.Sprintf("level %d instead of %d", n.level(), r.level)
	case !r.covers(n):
		why = "records outside its range"
	default:
		return nil
	}
	return r.failed(store.DamagedPage(r.pbn, why))
}

func (r ref) covers(n node) bool {
	last := n.count() - 1
	if !n.isLeaf() {
		return n.key(0) == r.lo && n.key(last) < r.hi
	}
	return last < 0 || n.key(0) >= r.lo && n.extent(last).End() <= r.hi
}

// PageIO reads and writes pages. [store.Store] documents the methods.
type PageIO interface {
	ReadPage(store.PBN, []byte) error
	WritePage(store.PBN, []byte) error
	Bounds() store.Run
}

// Pager returns the store for a tree's cache. It lets in no malformed page.
func Pager(io PageIO) blockcache.Store { return pager{io} }

type pager struct{ io PageIO }

func (p pager) ReadPage(key blockcache.Key, page []byte) error {
	if err := p.io.ReadPage(store.PBN(key), page); err != nil {
		return err
	}
	if why := node(page).fault(p.io.Bounds()); why != "" {
		return store.DamagedPage(store.PBN(key), why)
	}
	return nil
}

func (p pager) WritePage(key blockcache.Key, page []byte) error {
	return p.io.WritePage(store.PBN(key), page)
}
