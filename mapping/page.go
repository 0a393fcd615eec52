package mapping

import (
	"fmt"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/blockcache"
)

// PageError says that a page could not be used, and which blocks of the disk it covers.
type PageError struct {
	Start, End LBN
	Err        error
}

func (e *PageError) Error() string { return e.Err.Error() }
func (e *PageError) Unwrap() error { return e.Err }

// ref is all that a parent says of a page.
type ref struct {
	pbn    PBN
	gen    Generation
	level  int
	lo, hi LBN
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
	switch gen := n.generation(); {
	case gen != r.gen:
		why = fmt.Sprintf("generation %d instead of %d", gen, r.gen)
	case n.level() != r.level:
		why = fmt.Sprintf("level %d instead of %d", n.level(), r.level)
	case !r.covers(n):
		why = "records outside its range"
	default:
		return nil
	}
	return r.failed(damaged(r.pbn, why))
}

func (r ref) covers(n node) bool {
	last := n.count() - 1
	if !n.isLeaf() {
		return n.key(0) == r.lo && n.key(last) < r.hi
	}
	l := n.leaf()
	return last < 0 || l.start(0) >= r.lo && l.mapping(last).End() <= r.hi
}

// damaged returns a backing.ErrDamaged that names a page and what is wrong with it.
func damaged(at PBN, why string) error {
	return fmt.Errorf("%w: map page at block %d: %s", backing.ErrDamaged, at, why)
}
