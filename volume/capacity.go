package volume

import (
	"cmp"

	"github.com/thinbd/thinbd/internal/store"
)

// ErrCapacity is the error for a capacity that a volume cannot be given.
var ErrCapacity = store.ErrCapacity

// SetCapacity sets the most bytes that the volume may take,
// rounded down to blocks, durably. With 0, a file has no limit and a device its
// present size. A crash leaves the old capacity or the new one.
//
// It refuses to go below what is used, and on a device, below the last block
// in use. A read-only volume gives those refusals too, before EROFS.
func (v *Volume) SetCapacity(bytes int64) error {
	if err := v.enter(); err != nil {
		return err
	}
	defer v.leave()
	if v.opts.ReadOnly {
		return cmp.Or(v.store.SetCapacity(bytes), errReadOnly)
	}
	v.checkpointMu.Lock()
	defer v.checkpointMu.Unlock()
	// On a device, blocks that were trimmed just now would be in the way.
	if v.store.Backlog().Retired {
		if err := v.checkpoint(false); err != nil {
			return err
		}
	}
	if err := v.store.SetCapacity(bytes); err != nil {
		return err
	}
	if err := v.checkpoint(false); err != nil {
		return err
	}
	v.log.Info().Int64("capacity_bytes", v.store.Stats().Capacity).Msg("changed the capacity")
	return nil
}
