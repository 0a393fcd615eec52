package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// recover applies the log to the last checkpoint's tree. Like any change, that
// writes only to blocks which neither of them uses, so it may be cut short and
// run again. A new checkpoint then marks the volume as open.
func (v *Volume) recover(found store.Findings) error {
	start := time.Now()
	for _, err := range found.Harmless {
		v.log.Warn().Err(err).Msg("passed over a torn or damaged block")
	}
	if found.LogErr != nil {
		v.log.Error().Err(found.LogErr).Msg("first writes and trims from this point of the log on are missing")
	}
	if found.SpaceErr != nil {
		v.log.Warn().Err(found.SpaceErr).Msg("the record of free space is lost; no data is")
		if err := v.rebuildSpace(); err != nil {
			return fmt.Errorf("rebuild free space after %w: %w", found.SpaceErr, v.explain(err))
		}
	}
	if !v.opts.ReadOnly {
		if err := v.allocateReserve(); err != nil {
			return err
		}
	}
	if err := v.replay(); err != nil {
		return fmt.Errorf("replay the log: %w", v.explain(err))
	}
	if !v.opts.ReadOnly {
		if err := v.checkpoint(false); err != nil {
			return err
		}
		// This may erase the log, which only that checkpoint has made needless.
		if err := v.store.AllocateLog(); err != nil {
			return err
		}
	}
	v.recovered = true
	if !found.Clean {
		v.log.Info().Int("log_records", found.Changes).Stringer("took", time.Since(start).Round(time.Millisecond)).
			Msg("recovered a volume that was not closed")
	}
	return nil
}

// rebuildSpace tells the store of every block that the checkpoint's tree uses.
func (v *Volume) rebuildSpace() error {
	if v.opts.ReadOnly {
		return nil
	}
	var fault error
	restore := func(r store.Run) {
		if !v.store.Restore(r) && fault == nil {
			fault = fmt.Errorf("%w: block %d has two owners", backing.ErrDamaged, r.PBN)
		}
	}
	err := v.tree.Walk(context.Background(), mapping.Visitor{
		Page:   func(at mapping.PBN, _, _ mapping.LBN) { restore(store.Run{PBN: at, Len: 1}) },
		Extent: func(e mapping.Extent) { restore(store.RunOf(e)) },
		Fault:  func(err *mapping.PageError) { fault = err },
	})
	if err := cmp.Or(err, fault); err != nil {
		return err
	}
	return v.makeRoom() // the reserve was lost with the space map
}

func (v *Volume) replay() error {
	for {
		err := v.store.Replay(v.redo)
		if !errors.Is(err, store.ErrNoRoom) {
			return err
		}
		if err := v.checkpoint(false); err != nil {
			return err
		}
	}
}

// redo applies one change. A read-only volume passes over pages that it cannot
// read, and gives up their ranges. A writable one must not: the damage may lie
// in a cable, and its checkpoint would drop those changes for good.
func (v *Volume) redo(e mapping.Extent) (mapping.Blocks, error) {
	for rest := e; ; {
		done, err := v.tree.Set(rest)
		page, ok := errors.AsType[*mapping.PageError](err)
		if !ok || !v.opts.ReadOnly {
			return e.Len - rest.Len + done, err
		}
		if v.outdated.add(page); page.End >= e.End() {
			return e.Len, nil
		}
		rest = e.After(mapping.Blocks(page.End - e.LBN))
	}
}

// outdated lists, by address, the parts of the map that lack changes from the
// log. They must give errors even if their pages can be read after all.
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
