package store

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/thinbd/thinbd/backing"
)

// poorDevice is a block device that ends at size, and fails its first reads.
type poorDevice struct {
	backing.Device
	size     int64
	badReads int
}

func (*poorDevice) BypassCache() error               { return nil }
func (*poorDevice) Whereabouts() (path, lock string) { return "/dev/a", "a" }

func (d *poorDevice) Stat() (backing.DeviceInfo, error) {
	return backing.DeviceInfo{Size: d.size, Fixed: true}, nil
}

func (d *poorDevice) ReadAt(p []byte, off int64) (int, error) {
	if d.badReads--; d.badReads >= 0 {
		return 0, syscall.EIO
	} else if off >= d.size {
		return 0, nil
	}
	return d.Device.ReadAt(p, off)
}

func formattedDevice(t *testing.T) *poorDevice {
	t.Helper()
	const size = 16 << 20
	path := filepath.Join(t.TempDir(), "device")
	if err := os.WriteFile(path, make([]byte, size), 0o600); err != nil {
		t.Fatal(err)
	}
	file, err := backing.OpenFile(path, backing.FileOptions{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = file.Close() })
	dev := &poorDevice{Device: file, size: size}
	if err := Format(dev, Layout{Size: 1 << 20}, false); err != nil {
		t.Fatal(err)
	}
	return dev
}

func TestAVolumeThatCannotBeReadIsNotOverwritten(t *testing.T) {
	dev := formattedDevice(t)
	dev.badReads = superblockCopies
	if err := overwrite(dev, Layout{Size: 1 << 20}, true); !errors.Is(err, syscall.EIO) {
		t.Errorf("got %v", err)
	}
}

func TestAMarkPastTheEndOfTheDevice(t *testing.T) {
	dev := formattedDevice(t)
	sb, err := superblockIfAny(dev)
	if err != nil {
		t.Fatal(err)
	}
	dev.size = max(sb.Mark.Claim, sb.Mark.Pulse).Offset()
	for _, readOnly := range []bool{false, true} {
		if _, err := Open(dev, readOnly, Site{}); !errors.Is(err, backing.ErrTruncated) {
			t.Errorf("read-only %t: got %v", readOnly, err)
		}
	}
	if err := evictWriter(dev); err != nil {
		t.Errorf("it cannot be overwritten: %v", err)
	}
}
