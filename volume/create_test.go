package volume

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

func TestCreateRefusesAndChangesNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte("precious"), 0o600))
	held := filepath.Join(t.TempDir(), "held")
	must(t, Create(held, CreateOptions{Size: 1 << 20}))
	reader, err := backing.OpenFile(held, backing.FileOptions{ReadOnly: true})
	must(t, err)
	defer reader.Close()
	for want, err := range map[string]error{
		"in use":     Create(held, CreateOptions{Size: 1 << 20, Force: true}),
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

func TestCreateMakesNoFileAmongTheDevices(t *testing.T) {
	if mounts, _ := os.ReadFile("/proc/self/mounts"); !bytes.Contains(mounts, []byte(" /dev ")) {
		t.Skip("nothing is mounted at /dev")
	}
	const path = "/dev/thinbd-absent"
	err := Create(path, CreateOptions{Size: 1 << 20})
	if err == nil {
		must(t, os.Remove(path))
	}
	if err == nil || !strings.Contains(err.Error(), "lost at the next boot") {
		t.Errorf("got %v", err)
	}
}

func TestCreateFollowsALinkBeforeDotDot(t *testing.T) {
	root := t.TempDir()
	must(t, os.MkdirAll(root+"/real/sub", 0o700))
	must(t, os.Mkdir(root+"/real/volumes", 0o700))
	must(t, os.Symlink("real/sub", root+"/link"))
	must(t, Create(root+"/link/../volumes/disk.img", CreateOptions{Size: 1 << 20}))
	_, err := os.Stat(root + "/real/volumes/disk.img")
	must(t, err)
}

// usedDevice returns a device with a volume that was not closed, and the first
// bytes of its disk.
func usedDevice(t *testing.T) (*simdisk.Disk, []byte) {
	disk, content := simdisk.New(simdisk.Options{}), filled(0xab, 1<<20)
	must(t, CreateDevice(disk.Open(), CreateOptions{Size: 1 << 30, Capacity: 4 << 20}))
	v, err := OpenDevice(disk.Open(), smallCache())
	must(t, err)
	_, err = v.WriteAt(content, 0)
	must(t, err)
	must(t, v.Sync())
	disk.Kill()
	_ = v.Close() // its device is gone
	return disk, content
}

func TestACutInAForcedCreateLeavesOneVolumeWholeOrNone(t *testing.T) {
	const newSize = 2 << 30
	r := seed.Rand(t)
	used, content := usedDevice(t)
	opened := map[int64]int{} // by the disk's size
	for round := range 400 {
		disk, syncs := used.Clone(), 1+round%4
		dev := disk.Open().SetHook(func(c simdisk.Call) error {
			if c.Op == simdisk.Sync {
				if syncs--; syncs == 0 {
					return simdisk.ErrGone
				}
			}
			return nil
		})
		_ = CreateDevice(dev, CreateOptions{Size: newSize, Capacity: 4 << 20, Force: true}) // cut short
		disk.CutPower(r)
		v, err := OpenDevice(disk.Open(), smallCache())
		if err != nil {
			continue
		}
		opened[v.Stats().Size]++
		want, got := content, make([]byte, len(content))
		if v.Stats().Size == newSize {
			want = make([]byte, len(content))
		}
		if _, err := v.ReadAt(got, 0); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("round %d: a disk of %d bytes opened with the wrong content, %v", round, v.Stats().Size, err)
		}
		must(t, v.Close())
	}
	if t.Logf("the cuts left disks of these sizes: %v", opened); len(opened) != 2 {
		t.Error("some must leave the old volume, and some the new")
	}
}

// ofFixedLength hides SetLength, so that only punches give space back.
type ofFixedLength struct{ backing.Device }

func TestAForcedCreateGivesTheOldSpaceBack(t *testing.T) {
	disk, content := usedDevice(t)
	must(t, CreateDevice(ofFixedLength{disk.Open()}, CreateOptions{Size: 1 << 30, Capacity: 4 << 20, Force: true}))
	mustComeToHoldUnder(t, disk, int64(len(content)))
}

func TestTheNextOpenRepeatsAFailedPunch(t *testing.T) {
	disk, content := usedDevice(t)
	dev := disk.Open()
	v, err := OpenDevice(ofFixedLength{dev}, smallCache())
	must(t, err)
	v.sweep(t.Context())
	dev.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.Punch {
			return syscall.ENOSPC
		}
		return nil
	})
	must(t, v.Trim(0, int64(len(content))))
	must(t, v.Close())
	mustComeToHoldUnder(t, disk, int64(len(content)))
}

// mustComeToHoldUnder opens the volume, and lets it finish any sweep.
func mustComeToHoldUnder(t *testing.T, disk *simdisk.Disk, limit int64) {
	t.Helper()
	before := disk.Used()
	v, err := OpenDevice(ofFixedLength{disk.Open()}, smallCache())
	must(t, err)
	v.sweep(t.Context())
	must(t, v.Close())
	if before < limit || disk.Used() >= limit {
		t.Errorf("the host held %d bytes and now %d, want them to fall below %d", before, disk.Used(), limit)
	}
}
