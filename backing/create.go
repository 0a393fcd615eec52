package backing

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// CreateFile has format write and sync the first content of the file or block
// device at path, which is locked meanwhile. A new file appears whole or not at
// all. A file that is not empty is refused with [ErrNotEmpty], or with force,
// emptied first. A block device reaches format as it is.
func CreateFile(path string, force bool, format func(Device) error) error {
	f, err := openFile(path, FileOptions{})
	if errors.Is(err, fs.ErrNotExist) {
		return createNew(path, format)
	} else if err != nil {
		return err
	}
	return errors.Join(f.overwrite(force, format), f.Close())
}

func createNew(path string, format func(Device) error) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return withoutPath(err)
	}
	defer dir.Close()
	tmp, err := os.CreateTemp(dir.Name(), ".thinbd-new-*") // mode 0600
	if err != nil {
		return withoutPath(err)
	}
	defer os.Remove(tmp.Name())
	defer tmp.Close() // format has synced it

	if err := format(&hostFile{file: tmp, fd: int(tmp.Fd())}); err != nil {
		return err
	}
	err = unix.Renameat2(unix.AT_FDCWD, tmp.Name(), unix.AT_FDCWD, path, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) {
		err = unix.Link(tmp.Name(), path) // NFS has no RENAME_NOREPLACE
	}
	if err != nil {
		return err
	}
	return dir.Sync()
}

func (f *hostFile) overwrite(force bool, format func(Device) error) error {
	if f.device {
		return format(f)
	}
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if info.Size > 0 && !force {
		return ErrNotEmpty
	}
	if err := f.file.Truncate(0); err != nil {
		return err
	}
	if err := format(f); err != nil {
		return errors.Join(err, f.file.Truncate(0))
	}
	return nil
}
