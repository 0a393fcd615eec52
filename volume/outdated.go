package volume

import (
	"cmp"
	"slices"

	"github.com/thinbd/thinbd/mapping"
)

// outdated lists, by address, the parts of a disk's map that a read-only recovery
// could not read, and that therefore lack changes from the log. They must give
// errors even if their pages can be read after all.
type outdated []*mapping.PageError

func (o *outdated) add(page *mapping.PageError) {
	i, found := slices.BinarySearchFunc(*o, page.Start, func(p *mapping.PageError, start mapping.LBN) int { return cmp.Compare(p.Start, start) })
	if !found {
		*o = slices.Insert(*o, i, page)
	} else if page.End > (*o)[i].End {
		(*o)[i] = page
	}
}

// check returns the error of a part that overlaps e, or nil.
func (o outdated) check(e mapping.Extent) error {
	for _, page := range o {
		if page.Start < e.End() && e.LBN < page.End {
			return page
		}
	}
	return nil
}
