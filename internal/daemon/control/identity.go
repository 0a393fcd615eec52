package control

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// FileID tells a file or block device from all others on this machine, under
// any name. A volume's own ID cannot, since its copies share it.
type FileID string

// Identify returns the ID of what path names now, or "" if that cannot be seen.
func Identify(path string) FileID {
	var stat unix.Stat_t
	switch {
	case unix.Stat(path, &stat) != nil:
		return ""
	case stat.Mode&unix.S_IFMT == unix.S_IFBLK:
		return FileID(fmt.Sprintf("device %d", stat.Rdev))
	}
	return FileID(fmt.Sprintf("inode %d on %d", stat.Ino, stat.Dev))
}

// Resolve returns the one spelling of a file's path: absolute, and without
// symbolic links. The file need not exist.
func Resolve(file string) string {
	// filepath.Abs would drop "link/..", which the kernel follows.
	if wd, err := os.Getwd(); err == nil && !filepath.IsAbs(file) {
		file = wd + "/" + file
	}
	if resolved, err := filepath.EvalSymlinks(file); err == nil {
		return resolved
	}
	dir, name := filepath.Split(file)
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		dir = resolved
	}
	return filepath.Join(dir, name)
}
