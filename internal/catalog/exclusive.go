package catalog

import (
	"context"
	"errors"
	"iter"

	"github.com/thinbd/thinbd/mapping"
)

// exclusive finds the blocks that a frozen tree has added and no other holds.
type exclusive struct {
	tree   *mapping.Tree
	since  mapping.Generation // what was born before is its base's
	from   mapping.LBN        // what lies below has been freed
	others iter.Seq[*mapping.Tree]
	// pages is after how many of them the walk stops, or 0 for never.
	pages int
	// found receives each run of those blocks.
	found func(run mapping.Extent, isPage bool)

	// fault is a page that could not be read. Whatever it leaves in doubt counts as held.
	fault error
}

var errEnough = errors.New("the walk has gone far enough")

// walk returns the address below which it has found all. A page counts as
// lying at its last block, so it is found after everything that it leads to.
func (x *exclusive) walk(ctx context.Context) (mapping.LBN, error) {
	reached, entered := mapping.MaxLBN, 0
	err := x.tree.Walk(mapping.Visitor{
		Enter: func(p mapping.Page) error {
			switch {
			case p.End <= x.from || p.Generation < x.since:
				return mapping.SkipPage
			case x.pages > 0 && entered >= x.pages && p.Start > x.from:
				reached = p.Start
				return errEnough
			case x.pageIsHeld(p):
				return mapping.SkipPage
			}
			entered++
			return ctx.Err()
		},
		Leave: func(p mapping.Page) { x.found(mapping.Extent{PBN: p.PBN, Len: 1}, true) },
		Extent: func(m mapping.Mapping) {
			if m.Birth >= x.since {
				for _, e := range x.unheld(m.Extent) {
					x.found(e, false)
				}
			}
		},
		Fault: func(err *mapping.PageError) { x.fault = err },
	})
	if errors.Is(err, errEnough) {
		err = nil
	}
	return reached, err
}

func (x *exclusive) pageIsHeld(p mapping.Page) bool {
	for other := range x.others {
		holds, err := other.Holds(p)
		if err != nil {
			x.fault = err
		}
		if holds || err != nil {
			return true
		}
	}
	return false
}

// unheld returns the parts of e that no other tree maps to the same blocks.
func (x *exclusive) unheld(e mapping.Extent) []mapping.Extent {
	parts := []mapping.Extent{e}
	for other := range x.others {
		var left []mapping.Extent
		for _, part := range parts {
			if err := eachDifference(other, part, func(e mapping.Extent) { left = append(left, e) }); err != nil {
				x.fault = err
			}
		}
		if parts = left; len(parts) == 0 {
			break
		}
	}
	return parts
}

// eachDifference calls differs for the parts of e that tree maps otherwise, or not at all.
func eachDifference(tree *mapping.Tree, e mapping.Extent, differs func(mapping.Extent)) error {
	for e.Len > 0 {
		m, err := tree.Lookup(e.LBN, e.Len)
		if err != nil {
			return err
		}
		if m.PBN != e.PBN {
			differs(mapping.Extent{LBN: e.LBN, PBN: e.PBN, Len: m.Len})
		}
		e = e.After(m.Len)
	}
	return nil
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

// treeOf yields e's tree, or nothing if e is nil.
func treeOf(e *Entry) iter.Seq[*mapping.Tree] {
	return func(yield func(*mapping.Tree) bool) {
		if e != nil {
			yield(e.Tree)
		}
	}
}
