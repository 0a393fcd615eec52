// Package hollow keeps a volume's metadata and drops its data, so that tests
// and benchmarks can build a large map quickly and in little space.
package hollow

import (
	"bytes"
	"reflect"
	"sync"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/volume"
)

// Kept starts every metadata block. A write of data that starts with it is kept too.
const Kept = "thinbd"

// Dropped is a block that a volume maps, as it is not zeros, and that reads back as zeros.
var Dropped = bytes.Repeat([]byte{0xff}, backing.BlockSize)

// growth is by how much a device is lengthened at a time.
const growth = 64 << 20

type device struct {
	backing.Device
	mu     sync.Mutex // guards length, and keeps writes off the block that lengthens the device
	length int64
}

// Wrap returns dev without the writes that do not start with Kept. Any program
// can open what it leaves on dev.
func Wrap(dev backing.Device) (backing.Device, error) {
	info, err := dev.Stat()
	return &device{Device: dev, length: info.Size}, err
}

// OpenFile wraps the file at path.
func OpenFile(path string) (backing.Device, error) {
	file, err := backing.OpenFile(path, backing.FileOptions{})
	if err != nil {
		return nil, err
	}
	return Wrap(file)
}

// SmallLeaves returns options under which a leaf takes at most 202 extents, about
// what the Clock2Q+ paper assumes. A map then has many pages for its extents.
func SmallLeaves(options volume.Options) volume.Options {
	field := reflect.ValueOf(&options).Elem().FieldByName("leafExtents") // which no user may set
	reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Elem().SetInt(202)
	return options
}

// CreateWith makes a volume at path with one disk of that size, and opens it hollow.
func CreateWith(path string, size int64, options volume.Options) (*volume.Volume, error) {
	if err := volume.Create(path, volume.CreateOptions{Size: size}); err != nil {
		return nil, err
	}
	dev, err := OpenFile(path)
	if err != nil {
		return nil, err
	}
	return volume.OpenDevice(dev, options)
}

// reach lengthens the device as a write would, or the volume would seem truncated.
func (d *device) reach(end int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if end <= d.length {
		return nil
	}
	d.length = (end + growth - 1) / growth * growth
	return aligned.WriteZeros(d.Device, d.length-backing.BlockSize, backing.BlockSize)
}

func (d *device) WriteAt(p []byte, off int64) (int, error) {
	if err := d.reach(off + int64(len(p))); err != nil {
		return 0, err
	}
	if !bytes.HasPrefix(p, []byte(Kept)) {
		return len(p), nil
	}
	return d.Device.WriteAt(p, off)
}

func (d *device) Allocate(off, length int64) error {
	if err := d.reach(off + length); err != nil {
		return err
	}
	return d.Device.Allocate(off, length)
}
