// Package holder finds out from /proc who is using a file or a block device, so
// that an error can name them. It finds nothing where /proc does not tell, as
// with the processes of another user, another container or another host.
package holder

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/sys/unix"
)

// Process is a process ID. It prints with the name of its command, but without
// the arguments, which may be long or secret.
type Process int

func (p Process) String() string {
	name, err := os.ReadFile(fmt.Sprintf("/proc/%d/comm", p))
	if err != nil {
		return fmt.Sprintf("process %d", p)
	}
	printable := func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}
	return fmt.Sprintf("%s (pid %d)", strings.Map(printable, strings.TrimSuffix(string(name), "\n")), p)
}

// Processes returns the other processes that have a lock of any kind on the
// file at path, in order. For a block device it is all that have it open, by
// any node, as /proc does not show who has opened it exclusively.
//
// /proc/locks would be quicker, but it has no process for the locks of an open
// file description, which QEMU takes.
func Processes(path string) []Process {
	want, ok := identify(path)
	if !ok {
		return nil
	}
	var found []Process
	entries, _ := os.ReadDir("/proc") // what cannot be read has nothing to tell
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil && pid != os.Getpid() && holds("/proc/"+entry.Name(), want) {
			found = append(found, Process(pid))
		}
	}
	slices.Sort(found)
	return found
}

// holds looks through the descriptors of the process whose folder is dir.
func holds(dir string, want identity) bool {
	descriptors, _ := os.ReadDir(filepath.Join(dir, "fd"))
	return slices.ContainsFunc(descriptors, func(fd os.DirEntry) bool {
		if got, ok := identify(filepath.Join(dir, "fd", fd.Name())); !ok || got != want {
			return false
		}
		info, _ := os.ReadFile(filepath.Join(dir, "fdinfo", fd.Name()))
		return want.isDevice || bytes.Contains(info, []byte("\nlock:"))
	})
}

// identity is the same for every name of a file, or node of a block device.
type identity struct {
	isDevice     bool
	major, minor uint32
	inode        uint64 // 0 for a device
}

// identify does not ask the server of a network file system, which may be down.
func identify(path string) (id identity, ok bool) {
	var stat unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE|unix.STATX_INO, &stat) != nil {
		return identity{}, false
	}
	if stat.Mode&unix.S_IFMT == unix.S_IFBLK {
		return identity{isDevice: true, major: stat.Rdev_major, minor: stat.Rdev_minor}, true
	}
	return identity{major: stat.Dev_major, minor: stat.Dev_minor, inode: stat.Ino}, true
}
