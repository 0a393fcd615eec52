package test

import (
	"errors"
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
	must(t, err)
	t.Cleanup(func() {
		if err := unix.Unmount(dir, 0); err != nil {
			t.Errorf("unmounting %s: %v", dir, err)
		}
	})
	return dir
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
