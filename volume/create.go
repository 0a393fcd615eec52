package volume

import (
	"fmt"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/store"
)

// CreateOptions describe a new volume.
type CreateOptions struct {
	// Size is the size in bytes of the default disk, from 4096 to MaxSize. With 0,
	// the volume has no disk.
	Size int64
	// Capacity is the most bytes that the volume may take. With 0, a file has
	// no limit and a device its size.
	Capacity int64
	// Force destroys whatever the file or device holds.
	Force bool
}

func (o CreateOptions) layout() store.Layout { return store.Layout{Size: o.Size, Capacity: o.Capacity} }

// Create makes an empty volume at path. A new file appears whole or not at all.
// If path already holds data, the error wraps [backing.ErrNotEmpty], and if it is
// locked or mounted, [backing.ErrInUse] even with Force. Nor does Force destroy what
// another host is writing to: the error is then [backing.ErrOtherHost].
func Create(path string, opts CreateOptions) error {
	if err := store.Create(path, opts.layout(), opts.Force); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// CreateDevice is Create for any device, which counts as holding data unless
// its first MiB is zeros. Nothing else may be using dev, which stays open.
func CreateDevice(dev backing.Device, opts CreateOptions) error {
	return store.Format(dev, opts.layout(), opts.Force)
}
