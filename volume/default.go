package volume

import "github.com/thinbd/thinbd/internal/store"

// DefaultDisk names the disk that [Create] makes, and that the methods of a
// [Volume] mean when they are given no name. If there is no such disk, Size
// returns 0, and the other such methods fail with [ErrNotFound].
const DefaultDisk = store.DefaultDisk

// Size is [Disk.Size] for the default disk.
func (v *Volume) Size() (int64, error) { return v.byDefault.Load().Size() }

// ReadAt is [Disk.ReadAt] for the default disk.
func (v *Volume) ReadAt(p []byte, off int64) (int, error) { return v.byDefault.Load().ReadAt(p, off) }

// TryReadAt is [Disk.TryReadAt] for the default disk.
func (v *Volume) TryReadAt(p []byte, off int64) bool { return v.byDefault.Load().TryReadAt(p, off) }

// WriteAt is [Disk.WriteAt] for the default disk.
func (v *Volume) WriteAt(p []byte, off int64) (int, error) { return v.byDefault.Load().WriteAt(p, off) }

// TryWriteAt is [Disk.TryWriteAt] for the default disk.
func (v *Volume) TryWriteAt(p []byte, off int64) bool { return v.byDefault.Load().TryWriteAt(p, off) }

// Zero is [Disk.Zero] for the default disk.
func (v *Volume) Zero(off, length int64) error { return v.byDefault.Load().Zero(off, length) }

// Trim is [Disk.Trim] for the default disk.
func (v *Volume) Trim(off, length int64) error { return v.byDefault.Load().Trim(off, length) }

// Provision is [Disk.Provision] for the default disk.
func (v *Volume) Provision(off, length int64) error { return v.byDefault.Load().Provision(off, length) }

// Extent is [Disk.Extent] for the default disk.
func (v *Volume) Extent(off, length int64) (n int64, allocated bool, err error) {
	return v.byDefault.Load().Extent(off, length)
}

// Grow is [Volume.GrowDisk] for the default disk.
func (v *Volume) Grow(size int64) error { return v.GrowDisk(DefaultDisk, size) }
