package control

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// SharedDir returns the folder in which this process can keep memory that
// outlives it, or "" if there is none. It is in memory, since stores to any other
// file would cause I/O, and does not depend on how the user has logged in. One
// that the user has named is taken as it is.
func SharedDir() string {
	dirs, named := runtimeDirs(), os.Getenv(runtimeDirVariable) != ""
	if !named {
		dirs = []string{systemRuntimeDir, fmt.Sprint("/dev/shm/thinbd-", os.Geteuid())}
	}
	for _, dir := range dirs {
		if (named || inMemory(dir) || inMemory(filepath.Dir(dir))) && makePrivate(dir) == nil {
			return dir
		}
	}
	return ""
}

func inMemory(path string) bool {
	var fs unix.Statfs_t
	return unix.Statfs(path, &fs) == nil && fs.Type == unix.TMPFS_MAGIC
}
