package volume

import (
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// checkpoint writes the map and free space as they are now, which empties the
// log and releases the blocks retired so far. Requests go on meanwhile. The
// caller holds checkpointMu, or has the volume to itself.
func (v *Volume) checkpoint(final bool) error { return v.checkpointAt(v.size.Load(), final) }

// checkpointAt is checkpoint for a disk of the given size.
func (v *Volume) checkpointAt(size int64, final bool) error {
	var cp *store.Checkpoint
	err := v.tree.Freeze(func(root mapping.Root) (err error) {
		cp, err = v.store.Cut(store.State{Size: size, Root: root}, final)
		return err
	})
	if err != nil {
		return err
	}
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
	// The rounds free the last trims and the old copies of pages, the reserve
	// that those pages had swollen, and what of it keeps the file long.
	for range 4 {
		if err := v.checkpointIf(releasable); err != nil {
			return err
		}
		v.reclaim()
	}
	return v.checkpoint(true)
}
