package volume

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"syscall"

	"github.com/thinbd/thinbd/mapping"
)

// ErrUnrelated is for two disks or snapshots that do not descend from a common one.
var ErrUnrelated = errors.New("have no origin in common")

// Difference is a part of a disk that differs from another's.
type Difference struct {
	Offset, Length int64
	Zero           bool // it is a hole now
}

// Diff yields the parts within the given bytes of d that have been written or
// trimmed on either side since d and from parted, in order and exact to 4 KiB. It takes
// time in proportion to their number. Writes that are under way meanwhile may or
// may not count. An error ends the sequence.
func (d *Disk) Diff(from *Disk, off, length int64) iter.Seq2[Difference, error] {
	return func(yield func(Difference, error) bool) {
		err := cmp.Or(d.checkRange(off, length, syscall.EINVAL), d.checkRelated(from))
		if err == nil {
			err = d.eachDifference(from, off, length, func(diff Difference) error {
				if !yield(diff, nil) {
					return errStop
				}
				return nil
			})
		}
		if err != nil && !errors.Is(err, errStop) {
			yield(Difference{}, err)
		}
	}
}

var errStop = errors.New("the caller has seen enough")

func (d *Disk) checkRelated(from *Disk) error {
	if from.volume == d.volume && d.volume.catalog.Related(d.entry, from.entry) {
		return nil
	}
	return fmt.Errorf("%s and %s %w", from.name, d.name, ErrUnrelated)
}

// eachDifference is Diff, and takes a nil from for an empty disk. It holds no lock while it calls visit.
func (d *Disk) eachDifference(from *Disk, off, length int64, visit func(Difference) error) (err error) {
	var found []mapping.Extent
	var last Difference // it may yet grow
	for rest := blocksOf(off, length); rest.len() > 0; {
		if found, rest.start, err = d.compare(from, rest, found[:0]); err != nil {
			return err
		}
		for _, e := range found {
			start, end := max(e.LBN.Offset(), off), min(e.End().Offset(), off+length)
			if last.Length > 0 && last.Offset+last.Length == start && last.Zero == e.Hole() {
				last.Length += end - start
				continue
			}
			if last.Length > 0 {
				if err := visit(last); err != nil {
					return err
				}
			}
			last = Difference{start, end - start, e.Hole()}
		}
	}
	if last.Length > 0 {
		return visit(last)
	}
	return nil
}

// compare takes one step of a difference, during which neither disk is written.
func (d *Disk) compare(from *Disk, s span, found []mapping.Extent) (_ []mapping.Extent, reached mapping.LBN, err error) {
	v, sides := d.volume, []*Disk{d}
	var fromTree *mapping.Tree
	if from != nil {
		sides, fromTree = append(sides, from), from.tree
	}
	if err := v.beginRequest(); err != nil {
		return nil, 0, err
	}
	defer v.leave()
	// Only the holder of adminMu locks several disks, so their locks need no order.
	v.adminMu.Lock()
	defer v.adminMu.Unlock()
	defer v.lockWhole(shared, d.entry, sides[len(sides)-1].entry).resume()
	for _, side := range sides {
		if err := cmp.Or(side.usable(), side.outdated.check(mapping.Extent{LBN: s.start, Len: s.len()})); err != nil {
			return nil, 0, d.explain(err)
		}
	}
	found, reached, err = d.tree.Diff(fromTree, s.start, s.end, found)
	return found, reached, d.explain(err)
}
