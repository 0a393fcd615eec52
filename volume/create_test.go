package volume

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/simdisk"
)

func TestCreateRefusesAndChangesNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte("precious"), 0o600))
	for want, err := range map[string]error{
		"holds data": Create(path, CreateOptions{Size: 1 << 20}),
		"size 100":   Create(path, CreateOptions{Size: 100, Force: true}),
		"1 PiB":      Create(path, CreateOptions{Size: MaxSize + 1, Force: true}),
		"capacity":   Create(path, CreateOptions{Size: 1 << 20, Capacity: 5, Force: true}),
		"neither":    Create(filepath.Dir(path), CreateOptions{Size: 1 << 20, Force: true}),
		"no such":    Create(path+".d/disk.img", CreateOptions{Size: 1 << 20}),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
	if got, err := os.ReadFile(path); err != nil || string(got) != "precious" {
		t.Errorf("the file holds %q, %v", got, err)
	}
}

func TestADeviceWithDataNeedsForce(t *testing.T) {
	for name, c := range map[string]struct {
		disk simdisk.Options
		at   int64
	}{
		"at the end of a block device's first MiB": {simdisk.Options{Size: 4 << 20}, 1<<20 - 1},
		"in a short file":                          {simdisk.Options{}, 10},
	} {
		t.Run(name, func(t *testing.T) {
			disk := simdisk.New(c.disk)
			_, err := disk.Open().WriteAt([]byte{1}, c.at)
			must(t, err)
			if err := CreateDevice(disk.Open(), CreateOptions{Size: 1 << 30}); !errors.Is(err, backing.ErrNotEmpty) || disk.Used() != blockSize {
				t.Errorf("without force: %v, and the device holds %d bytes", err, disk.Used())
			}
			must(t, CreateDevice(disk.Open(), CreateOptions{Size: 1 << 30, Force: true}))
			mustBeSound(t, disk)
		})
	}
}
