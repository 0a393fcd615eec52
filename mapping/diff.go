package mapping

import "github.com/thinbd/thinbd/backing"

// diffLeaves is about how many leaves one call of Diff reads.
const diffLeaves = 32

// Diff appends to found the extents and holes that t has within [start, end), where
// from has something else. A nil from is the empty tree. Nothing may be changing either.
//
// It walks the two side by side and passes over each page that they share, so its
// cost follows their difference. It stops after a bounded amount of work, and
// returns how far it has come.
func (t *Tree) Diff(from *Tree, start, end LBN, found []Extent) (_ []Extent, reached LBN, err error) {
	a, b := newCursor(t), newCursor(from)
	at := start
	for at < end && err == nil {
		ra, closedA := a.seek(at)
		rb, closedB := b.seek(at)
		switch {
		case closedA && closedB && ra.pbn == rb.pbn && ra.gen == rb.gen:
			at = min(ra.hi, rb.hi)
		case closedA && closedB && a.leaves+b.leaves >= diffLeaves:
			return found, at, nil
		case closedA && (!closedB || ra.level >= rb.level):
			err = a.open(ra)
		case closedB:
			err = b.open(rb)
		default:
			stop := min(a.leafEnd, b.leafEnd, end)
			found, at = appendDifferences(found, a.rest, b.rest, at, stop), stop
			if a.leaves+b.leaves >= 2*diffLeaves { // their boundaries never meet
				return found, at, nil
			}
		}
	}
	return found, min(at, end), err
}

// appendDifferences compares two ordered lists of extents within [at, end). None ends at or before at.
func appendDifferences(found []Extent, a, b []Mapping, at, end LBN) []Extent {
	front := func(list []Mapping) Extent {
		switch {
		case len(list) == 0:
			return Extent{LBN: at, Len: Blocks(end - at)}
		case list[0].LBN > at:
			return Extent{LBN: at, Len: Blocks(min(list[0].LBN, end) - at)}
		}
		return clip(list[0].Extent, at, end)
	}
	for at < end {
		if len(a) > 0 && len(b) > 0 && a[0].Extent == b[0].Extent {
			at, a, b = a[0].End(), a[1:], b[1:]
			continue
		}
		e, other := front(a), front(b)
		if e.Len = min(e.Len, other.Len); e.PBN != other.PBN {
			found = append(found, e)
		}
		at = e.End()
		a, b = endingAfter(a, at), endingAfter(b, at)
	}
	return found
}

func endingAfter(list []Mapping, at LBN) []Mapping {
	for len(list) > 0 && list[0].End() <= at {
		list = list[1:]
	}
	return list
}

// cursor moves along a tree, and reads a page only when it is told to.
type cursor struct {
	tree *Tree
	root ref
	path []openPage // from the root down; a leaf is not among them

	leafEnd LBN       // of the open leaf
	extents []Mapping // all that it has
	rest    []Mapping // those that end after the last seek
	leaves  int       // how many have been opened
	copies  []byte    // room for a page of each level
}

type openPage struct {
	ref
	node node
	slot int // the child of the last seek
}

func newCursor(t *Tree) *cursor {
	c := &cursor{tree: t, root: ref{level: -1}}
	if t != nil {
		t.mu.RLock()
		c.root = t.root()
		t.mu.RUnlock()
	}
	if c.copies = make([]byte, (c.root.level+1)*backing.BlockSize); c.root.level < 0 {
		c.leafEnd = MaxLBN
	}
	return c
}

// seek moves forward to at. Unless the open leaf covers that, it returns the
// highest page that does and has not been opened.
func (c *cursor) seek(at LBN) (_ ref, closed bool) {
	if at < c.leafEnd {
		c.rest = endingAfter(c.rest, at)
		return ref{}, false
	}
	for len(c.path) > 0 {
		p := &c.path[len(c.path)-1]
		if at < p.hi {
			for p.slot+1 < p.node.count() && p.node.key(p.slot+1) <= at {
				p.slot++
			}
			return p.node.child(p.ref, p.slot), true
		}
		c.path = c.path[:len(c.path)-1]
	}
	return c.root, true
}

func (c *cursor) open(r ref) error {
	n := node(c.copies[r.level*backing.BlockSize:][:backing.BlockSize])
	if fault := c.tree.fetch(r, n); fault != nil {
		return fault
	}
	if r.level > 0 {
		c.path = append(c.path, openPage{r, n, 0})
		return nil
	}
	leaf := n.leaf()
	c.extents = leaf.appendMappings(c.extents[:0])
	c.rest, c.leafEnd = c.extents, r.hi
	c.leaves++
	return nil
}
