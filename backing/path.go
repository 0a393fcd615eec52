package backing

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// Misplaced returns why the path by which the file was opened no longer names
// it, or nil. Package store finds this method by its name.
func (f *hostFile) Misplaced() error {
	var own, named unix.Stat_t
	if unix.Fstat(f.fd, &own) != nil {
		return nil //nolint:nilerr // the file itself is failing, which its reads and writes tell
	}
	err := unix.Stat(f.path, &named)
	switch {
	case err == nil && f.device && named.Mode&unix.S_IFMT == unix.S_IFBLK && named.Rdev == own.Rdev:
		return nil
	case err == nil && named.Dev == own.Dev && named.Ino == own.Ino:
		return nil
	case err == nil && own.Nlink == 0 && !f.device:
		return fmt.Errorf("%s was replaced by another file, and all that the volume holds is lost when it is closed", f.path)
	case own.Nlink == 0 && !f.device:
		return fmt.Errorf("%s was deleted, and all that the volume holds is lost when it is closed", f.path)
	case err == nil:
		return fmt.Errorf("%s now names another file: the volume was renamed or replaced, or a mount has changed", f.path)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s is gone: it was renamed or deleted, or a mount has changed", f.path)
	}
	return fmt.Errorf("%s can no longer be reached: %w", f.path, err)
}

// absolute keeps a path good when the working folder changes, unless a folder
// above that one is closed to this process. filepath.Abs would drop "link/..",
// which the kernel follows.
func absolute(path string) string {
	if wd, err := os.Getwd(); err == nil && path[0] != '/' && unix.Stat(wd+"/"+path, new(unix.Stat_t)) == nil {
		return wd + "/" + path
	}
	return path
}
