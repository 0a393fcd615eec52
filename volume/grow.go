package volume

import (
	"errors"
	"fmt"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// ErrDiskSize is the error for a size that a disk cannot have, or grow to.
var ErrDiskSize = errors.New("disk size out of range")

// GrowDisk makes a disk size bytes long, durably. The new part is a hole. A crash
// or an I/O error leaves the old size or the new one.
// Growing to the present size does nothing.
func (v *Volume) GrowDisk(name string, size int64) error {
	return v.administer(func() error {
		disk, err := v.catalog.LookupAs(store.Disk, name)
		switch {
		case err != nil:
			return err
		case size < disk.Size:
			return fmt.Errorf("%w: %d bytes is less than the present %d, and a disk cannot shrink", ErrDiskSize, size, disk.Size)
		case size > MaxSize:
			return fmt.Errorf("%w: %d bytes is above the limit of 1 PiB", ErrDiskSize, size)
		case size == disk.Size:
			return nil
		}
		// No request may reach the new part until both superblocks have it, or a
		// recovery could find flushed data past the end of the disk.
		state, old := v.stateOf(disk), disk.Size
		if err := v.alter(alteration{apply: func(mapping.Generation) { v.catalog.Resize(disk, size) }}); err != nil {
			v.catalog.Resize(disk, old)
			return err
		}
		state.size.Store(size)
		v.log.Info().Str("disk", name).Int64("size_bytes", size).Msg("grew the disk; clients see it when they next connect")
		return nil
	})
}
