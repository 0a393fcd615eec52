package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/catalog"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// recover applies the log to the last checkpoint's trees. Like any change, that
// writes only to blocks which neither of them uses, so it may be cut short and
// run again. A new checkpoint then marks the volume as open, and is in the
// present format whatever the last one was.
func (v *Volume) recover(found store.Findings) error {
	start := time.Now()
	for _, err := range found.Harmless {
		v.log.Warn().Err(err).Msg("passed over a torn or damaged block")
	}
	v.unrecovered = cmp.Or(found.CatalogErr, found.LogErr)
	if found.CatalogErr != nil {
		v.log.Error().Err(found.CatalogErr).Msg("some disks or snapshots are missing")
	}
	if found.LogErr != nil {
		v.log.Error().Err(found.LogErr).Msg("first writes and trims from this point of the log on are missing")
	}
	if found.SpaceErr != nil {
		v.log.Warn().Err(found.SpaceErr).Msg("the record of free space is lost; no data is")
		if err := v.rebuildSpace(); err != nil {
			return fmt.Errorf("rebuild free space after %w: %w", found.SpaceErr, err)
		}
	}
	if !v.opts.ReadOnly {
		if err := v.allocateReserve(); err != nil {
			return err
		}
	}
	version := v.store.Stats().Version
	if err := v.replay(); err != nil {
		return fmt.Errorf("replay the log: %w", err)
	}
	if !v.opts.ReadOnly {
		if err := cmp.Or(v.mendLeaks(), v.checkpoint(false)); err != nil {
			return err
		}
		if now := v.store.Stats().Version; now != version {
			v.upgraded = true
			v.log.Info().Int("from", version).Int("to", now).Msg("upgraded the volume's format; its disk is now named " + DefaultDisk + ", and older releases refuse it")
		}
		// This may erase the log, which only that checkpoint has made needless.
		if err := v.store.AllocateLog(); err != nil {
			return err
		}
	}
	v.recovered = true
	if !v.opts.ReadOnly {
		if err := v.discardLeftovers(); err != nil {
			return err
		}
	}
	if !found.Clean {
		v.log.Info().Int("log_records", found.Changes).Stringer("took", time.Since(start).Round(time.Millisecond)).
			Msg("recovered a volume that was not closed")
	}
	if !found.Clean && found.Broken {
		v.log.Warn().Str("because", found.Cause.Explain()).
			Msg("writes that were answered and not flushed may be lost, so clients must not go on as if nothing had happened")
	}
	return nil
}

// rebuildSpace tells the store of every block that the checkpoint's trees use.
func (v *Volume) rebuildSpace() error {
	if v.opts.ReadOnly {
		return nil
	}
	var fault error
	_, err := v.catalog.Survey(context.Background(), catalog.Surveyor{
		Use: func(r store.Run, _ bool) string {
			if v.store.Restore(r) {
				return ""
			}
			return "has two owners"
		},
		Flaw: func(e *catalog.Entry, f catalog.Flaw) {
			if p := problemOf(e, f); f.End > 0 && fault == nil {
				fault = fmt.Errorf("%w: %s; it maps %d bytes at offset %d of %s", backing.ErrDamaged, p.Detail, p.Length, p.Offset, cmp.Or(p.Disk, "a deleted disk"))
			}
		},
	})
	if err := cmp.Or(err, fault); err != nil {
		return err
	}
	return v.makeRoom(mapping.Change{}) // the reserve was lost with the space map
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
func (v *Volume) redo(slot store.Slot, e mapping.Extent) (mapping.Blocks, error) {
	s := v.stateOf(v.catalog.At(slot))
	for rest := e; rest.Len > 0; {
		done, err := s.redo(rest)
		rest = rest.After(done)
		if page, ok := errors.AsType[*mapping.PageError](err); ok && v.opts.ReadOnly {
			s.outdated.add(page)
			v.unrecovered = cmp.Or(v.unrecovered, err)
			rest = rest.After(min(mapping.Blocks(page.End-rest.LBN), rest.Len))
		} else if err != nil {
			return e.Len - rest.Len, fmt.Errorf("disk %s: %w", s.entry.Name, s.explain(err))
		}
	}
	return e.Len, nil
}

// redo applies the start of e, unless a recovery that was cut short has done so.
func (s *diskState) redo(e mapping.Extent) (mapping.Blocks, error) {
	if !e.Hole() && s.volume.store.Findings().Resumed {
		m, err := s.tree.Lookup(e.LBN, e.Len)
		if err != nil {
			return 0, err
		}
		if e.Len = m.Len; m.PBN == e.PBN {
			return e.Len, nil
		}
	}
	return s.tree.Set(e)
}
