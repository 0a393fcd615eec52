package image

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// newFileMode keeps a disk's contents private.
const newFileMode = 0o600

// draft is a file that gets its place only once it is whole. Until then it lies in
// a hidden folder beside that place, under its final name, which a VMDK image records.
type draft struct {
	path, final string
	old         fs.FileInfo // of the file that it replaces, or nil
}

func newDraft(name string, old fs.FileInfo) (*draft, error) {
	final, err := filepath.Abs(name)
	if err == nil && old != nil {
		final, err = filepath.EvalSymlinks(final) // the link stays, and its file is replaced
	}
	if err != nil {
		return nil, err
	}
	if _, err := os.Lstat(final); err == nil && old == nil {
		return nil, errors.New("it is a symbolic link to nothing; remove it, or name another file")
	}
	folder, err := os.MkdirTemp(filepath.Dir(final), ".thinbd-export-")
	if err != nil {
		return nil, fmt.Errorf("cannot write in the folder %s: %w", filepath.Dir(final), withoutPath(err))
	}
	return &draft{filepath.Join(folder, filepath.Base(final)), final, old}, nil
}

// publish gives the file its place, durably.
func (d *draft) publish() error {
	// Some file systems have no owners or modes, and only root may give a file away.
	mode := fs.FileMode(newFileMode)
	if d.old != nil {
		mode = d.old.Mode().Perm()
		if owner, ok := d.old.Sys().(*syscall.Stat_t); ok {
			_ = os.Chown(d.path, int(owner.Uid), int(owner.Gid))
		}
	}
	_ = os.Chmod(d.path, mode)

	if err := syncPath(d.path); err != nil {
		return err
	}
	if err := d.rename(); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("it has appeared meanwhile, and %w", ErrExists)
	} else if err != nil {
		return err
	}
	return syncPath(filepath.Dir(d.final))
}

func (d *draft) rename() error {
	if d.old != nil {
		return os.Rename(d.path, d.final)
	}
	err := unix.Renameat2(unix.AT_FDCWD, d.path, unix.AT_FDCWD, d.final, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) { // as on NFS
		return os.Link(d.path, d.final)
	}
	return os.NewSyscallError("rename", err)
}

// discard removes the hidden folder, with the file if it is still there.
func (d *draft) discard() error { return os.RemoveAll(filepath.Dir(d.path)) }

func syncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return cmp.Or(f.Sync(), f.Close())
}
