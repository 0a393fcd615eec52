package volume

import (
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// checkpoint writes the maps, the catalog and free space as they are now, which
// empties the log and releases the blocks retired so far. Requests go on
// meanwhile. The caller holds checkpointMu, or has the volume to itself.
func (v *Volume) checkpoint(final bool) error {
	cp, err := v.cut(func(mapping.Generation) {}, final)
	if err != nil {
		return err
	}
	return v.commit(cp)
}

// cut begins a checkpoint, between two changes of the maps, and lets alter
// change the catalog at that instant. It does no I/O.
func (v *Volume) cut(alter func(mapping.Generation), final bool) (cp *store.Checkpoint, err error) {
	err = v.forest.Freeze(func(trees mapping.Cut) error {
		if err := v.store.Err(); err != nil {
			return err
		}
		alter(v.store.Generation())
		return v.catalog.Save(trees, func(state store.State) (err error) {
			cp, err = v.store.Cut(state, final)
			return err
		})
	})
	return cp, err
}

func (v *Volume) commit(cp *store.Checkpoint) error {
	if err := v.cache.Flush(); err != nil {
		return v.store.Fail(err)
	}
	if err := v.store.Commit(cp); err != nil {
		return err
	}
	v.checkpoints.Add(1)
	return nil
}

// checkpointIf waits for the checkpoint under way, and makes another if one is
// still due. So many requests that lack the same room share one.
func (v *Volume) checkpointIf(due func(store.Backlog) bool) error {
	v.checkpointMu.Lock()
	defer v.checkpointMu.Unlock()
	if !due(v.store.Backlog()) {
		return nil
	}
	return v.checkpoint(false)
}

// releasable reports whether a checkpoint would bring free space nearer.
func releasable(b store.Backlog) bool { return b.Retired || b.Surplus }

// finalCheckpoint leaves the volume clean, and no larger than it need be.
func (v *Volume) finalCheckpoint() error {
	if err := v.store.Err(); err != nil {
		return err
	}
	if err := v.mendLeaks(); err != nil {
		return err
	}
	// Each checkpoint releases what the one before it retired: first trimmed blocks
	// and the old copies of pages, then the part of the reserve that those copies
	// made too large, and last the reserved blocks that keep the file long.
	for range 4 {
		if err := v.checkpointIf(releasable); err != nil {
			return err
		}
		v.reclaim()
	}
	return v.checkpoint(true)
}
