package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/backing"
)

// Create is Format for the file or block device at path, which is locked
// meanwhile. A new file appears whole or not at all. Any other must be empty, or
// with force is emptied.
func Create(path string, layout Layout, force bool) error {
	if _, err := layout.superblock(backing.DeviceInfo{}); err != nil { // before force empties a file
		return err
	}
	dev, err := backing.OpenFile(path, backing.FileOptions{})
	if errors.Is(err, fs.ErrNotExist) {
		return createFile(path, layout)
	} else if err != nil {
		return err
	}
	return errors.Join(overwrite(dev, layout, force), dev.Close())
}

func createFile(path string, layout Layout) error {
	folder, _ := filepath.Split(path) // Dir would drop "link/..", which the kernel follows
	dir, err := os.Open(cmp.Or(folder, "."))
	if err != nil {
		return errors.Unwrap(err) // callers name the file themselves
	}
	defer dir.Close()
	if amongDevices(dir) {
		return errors.New("no such device, and a file made among the devices would be lost at the next boot")
	}
	tmp, err := os.CreateTemp(dir.Name(), ".thinbd-new-*") // mode 0600
	if err != nil {
		return errors.Unwrap(err)
	}
	defer os.Remove(tmp.Name())
	if err := tmp.Close(); err != nil {
		return err
	}

	dev, err := backing.OpenFile(tmp.Name(), backing.FileOptions{})
	if err != nil {
		return err
	}
	if err := errors.Join(Format(dev, layout, false), dev.Close()); err != nil {
		return err
	}
	if err := publish(tmp.Name(), path); err != nil {
		return fmt.Errorf("give the new file its name: %w", err)
	}
	return dir.Sync()
}

// publish renames a file, and never replaces another.
func publish(from, to string) error {
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOSYS) {
		return err
	}
	// NFS and FUSE may lack that flag, and exFAT has no links either. So claim
	// the name with an empty file, which a crash may leave, and Create accepts.
	// Its lock keeps another Create from filling it meanwhile.
	fd, err := unix.Open(to, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var stat unix.Stat_t
	if unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB) != nil || unix.Fstat(fd, &stat) != nil || stat.Size > 0 {
		return unix.EEXIST
	}
	if err = unix.Rename(from, to); err != nil {
		_ = unix.Unlink(to) // the first error says more
	}
	return err
}

// amongDevices reports whether dir is on the file system mounted at /dev, which
// is kept in memory.
func amongDevices(dir *os.File) bool {
	var own, devices, root unix.Stat_t
	return unix.Fstat(int(dir.Fd()), &own) == nil && unix.Stat("/dev", &devices) == nil && unix.Stat("/", &root) == nil &&
		own.Dev == devices.Dev && own.Dev != root.Dev
}

func overwrite(dev backing.Device, layout Layout, force bool) error {
	info, err := dev.Stat()
	if err != nil {
		return err
	}
	if _, err := layout.superblock(info); err != nil { // before the mark is taken
		return err
	}
	if force {
		err = evictWriter(dev)
	} else if device, ok := dev.(sharable); ok && info.Fixed {
		err = device.BypassCache() // which may remember it as blank
	}
	if err != nil {
		return err
	}
	file, ok := dev.(resizable)
	if info.Fixed || !ok {
		return Format(dev, layout, force)
	}
	if info.Size > 0 && !force {
		return backing.ErrNotEmpty
	}
	if err := file.SetLength(0); err != nil {
		return err
	}
	if err := Format(dev, layout, force); err != nil {
		return errors.Join(err, file.SetLength(0))
	}
	return nil
}
