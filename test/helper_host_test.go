package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// mountFS mounts a file system on a new folder, whose path is short enough for
// a control socket to lie beside a volume in it.
func mountFS(t *testing.T, source, kind, options string) string {
	t.Helper()
	dir := filepath.Dir(socketPath(t))
	err := unix.Mount(source, dir, kind, 0, options)
	if errors.Is(err, unix.EPERM) {
		t.Skipf("cannot mount %s, which takes root: %v", kind, err)
	}
	if errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENOSYS) {
		t.Skipf("this kernel cannot mount such a %s: %v", kind, err)
	}
	must(t, err)
	unmountAtEnd(t, dir)
	return dir
}

func unmountAtEnd(t *testing.T, dir string) {
	t.Cleanup(func() {
		if err := unix.Unmount(dir, 0); err != nil {
			t.Errorf("unmounting %s: %v", dir, err)
		}
	})
}

// hostSize is about the least that mkfs.xfs accepts.
const hostSize = 400 * mib

// newFS mounts a new file system on a loop device.
func newFS(t *testing.T, kind string, mkfsFlags ...string) string {
	t.Helper()
	device := loopDevice(t, hostSize)
	run(t, "mkfs."+kind, append(mkfsFlags, device)...)
	if kind != "exfat" {
		return mountFS(t, device, kind, "")
	}
	dir := filepath.Dir(socketPath(t))
	run(t, "mount.exfat-fuse", device, dir)
	unmountAtEnd(t, dir)
	return dir
}

func newExt4(t *testing.T) string  { return newFS(t, "ext4", "-b", "4096", "-m", "0") }
func newXFS(t *testing.T) string   { return newFS(t, "xfs") }
func newXFS16(t *testing.T) string { return newFS(t, "xfs", "-b", "size=16k") }
func newBtrfs(t *testing.T) string { return newFS(t, "btrfs") }
func newExFAT(t *testing.T) string { return newFS(t, "exfat") }
func newTmpfs(t *testing.T) string {
	return mountFS(t, "tmpfs", "tmpfs", fmt.Sprint("size=", hostSize))
}

// overlayOnBtrfs is what a container has on such a host.
func overlayOnBtrfs(t *testing.T) string {
	t.Helper()
	dir := newBtrfs(t)
	for _, name := range []string{"lower", "upper", "work"} {
		must(t, os.Mkdir(filepath.Join(dir, name), 0o700))
	}
	return mountFS(t, "overlay", "overlay", fmt.Sprintf("lowerdir=%[1]s/lower,upperdir=%[1]s/upper,workdir=%[1]s/work", dir))
}

// freeBytes returns the room on a file system, once it has settled its accounts.
func freeBytes(t *testing.T, dir string) int64 {
	t.Helper()
	syncFS(t, dir)
	var fs unix.Statfs_t
	must(t, unix.Statfs(dir, &fs))
	return int64(fs.Bavail) * fs.Frsize
}

// leaveRoom takes all but so many bytes of a file system, until removeHog.
func leaveRoom(t *testing.T, dir string, room int64) {
	t.Helper()
	f, err := os.CreateTemp(dir, "hog")
	must(t, err)
	defer f.Close()
	size := freeBytes(t, dir) - room
	if err = unix.Fallocate(int(f.Fd()), 0, 0, size); errors.Is(err, unix.EOPNOTSUPP) {
		err = f.Truncate(size) // it has no holes either
	}
	must(t, err)
}

func smallTmpfs(t *testing.T) string {
	t.Helper()
	return mountFS(t, "tmpfs", "tmpfs", "size=24m,nr_inodes=32")
}

func smallExt4(t *testing.T) string {
	t.Helper()
	device := loopDevice(t, 32*mib)
	run(t, "mkfs.ext4", "-q", "-b", "4096", "-m", "0", "-N", "32", device)
	return mountFS(t, device, "ext4", "")
}

// hog takes every free block and inode of the small file system at dir.
func hog(t *testing.T, dir string) {
	t.Helper()
	f, err := os.OpenFile(filepath.Join(dir, "hog"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(t, err)
	defer f.Close()
	// ext4 finds a few more blocks once it has placed the delayed ones.
	for range 2 {
		untilFull(t, func() error { _, err := f.Write(make([]byte, blockSize)); return err })
		must(t, f.Sync())
	}
	untilFull(t, func() error {
		empty, err := os.CreateTemp(dir, "hog")
		if err != nil {
			return err
		}
		return empty.Close()
	})
}

func untilFull(t *testing.T, take func() error) {
	t.Helper()
	for err := take(); !errors.Is(err, unix.ENOSPC); err = take() {
		must(t, err)
	}
}

func removeHog(t *testing.T, dir string) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "hog*"))
	must(t, err)
	for _, path := range paths {
		must(t, os.Remove(path))
	}
	syncFS(t, dir)
}

// syncFS commits the journal, before which ext4 does not reuse freed blocks.
func syncFS(t *testing.T, dir string) {
	t.Helper()
	f, err := os.Open(dir)
	must(t, err)
	defer f.Close()
	must(t, unix.Syncfs(int(f.Fd())))
}
