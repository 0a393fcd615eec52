package catalog

import (
	"context"
	"errors"

	"github.com/thinbd/thinbd/mapping"
)

// pageWork is what reading a page costs a walk, in lookups.
const pageWork = 128

// holder is a tree that may hold what a walk looks at. If it has heirs, it is a
// deleted one, and counts only where one of them holds the same.
type holder struct {
	tree  *mapping.Tree
	heirs []*holder
}

// holderOf returns e as the only holder, or none if e is nil.
func holderOf(e *Entry) []*holder {
	if e == nil {
		return nil
	}
	return []*holder{{tree: e.Tree}}
}

// exclusive finds the blocks that a frozen tree has added and no other holds.
type exclusive struct {
	tree   *mapping.Tree
	since  mapping.Generation // what was born before is its base's
	from   mapping.LBN        // what lies below has been freed
	others []*holder
	// budget is about how many lookups the walk may make before it stops, or 0 for no limit.
	budget int
	// found receives each run of those blocks.
	found func(run mapping.Extent, isPage bool)

	// fault is a page that could not be read. Whatever it leaves in doubt counts as held.
	fault error

	work    int
	reached mapping.LBN
}

var errEnough = errors.New("the walk has gone far enough")

// walk returns the address below which it has found all. A page counts as
// lying at its last block, so it is found after everything that it leads to.
func (x *exclusive) walk(ctx context.Context) (mapping.LBN, error) {
	sound := true // false if the page that Leave gets next was unreadable, so its block may be anybody's
	x.reached = mapping.MaxLBN
	err := x.tree.Walk(mapping.Visitor{
		Enter: func(p mapping.Page) error {
			if p.End <= x.from || p.Generation < x.since {
				return mapping.SkipPage
			}
			if err := x.goOn(ctx, p.Start); err != nil {
				return err
			}
			if x.holdsPage(x.others, p) {
				return mapping.SkipPage
			}
			x.work += pageWork
			return nil
		},
		Fault: func(err *mapping.PageError) { x.fault, sound = err, false },
		Leave: func(p mapping.Page) {
			if sound {
				x.found(mapping.Extent{PBN: p.PBN, Len: 1}, true)
			}
			sound = true
		},
		Extent: func(m mapping.Mapping) error {
			if m.Birth < x.since {
				return nil
			}
			return x.data(ctx, from(m.Extent, x.from))
		},
	})
	if errors.Is(err, errEnough) {
		err = nil
	}
	return x.reached, err
}

// from returns the part of e at or after lbn, which may be empty.
func from(e mapping.Extent, lbn mapping.LBN) mapping.Extent {
	return e.After(min(mapping.Blocks(max(lbn, e.LBN)-e.LBN), e.Len))
}

// goOn is asked before the walk looks at anything from lbn on.
func (x *exclusive) goOn(ctx context.Context, lbn mapping.LBN) error {
	if x.budget > 0 && x.work >= x.budget && lbn > x.from {
		x.reached = lbn
		return errEnough
	}
	return ctx.Err()
}

func (x *exclusive) data(ctx context.Context, e mapping.Extent) error {
	for e.Len > 0 {
		if err := x.goOn(ctx, e.LBN); err != nil {
			return err
		}
		n, held := x.holdsData(x.others, e)
		if !held {
			x.found(mapping.Extent{LBN: e.LBN, PBN: e.PBN, Len: n}, false)
		}
		e = e.After(n)
	}
	return nil
}

func (x *exclusive) holdsPage(holders []*holder, p mapping.Page) bool {
	for _, h := range holders {
		x.work++
		holds, err := h.tree.Holds(p)
		if err != nil {
			x.fault = err
			return true
		}
		if holds && (h.heirs == nil || x.holdsPage(h.heirs, p)) {
			return true
		}
	}
	return false
}

// holdsData returns how many blocks from the start of e are all held or all not, and which.
func (x *exclusive) holdsData(holders []*holder, e mapping.Extent) (n mapping.Blocks, held bool) {
	for _, h := range holders {
		x.work++
		m, err := h.tree.Lookup(e.LBN, e.Len)
		if err != nil {
			x.fault = err
			return e.Len, true
		}
		if e.Len, held = m.Len, m.PBN == e.PBN; held && h.heirs != nil {
			e.Len, held = x.holdsData(h.heirs, e)
		}
		if held {
			break
		}
	}
	return e.Len, held
}

// count returns how much data a walk of the whole tree finds.
func (x *exclusive) count(ctx context.Context) (data mapping.Blocks, err error) {
	x.found = func(run mapping.Extent, isPage bool) {
		if !isPage {
			data += run.Len
		}
	}
	_, err = x.walk(ctx)
	return data, err
}
