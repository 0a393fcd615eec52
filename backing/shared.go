package backing

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Package store finds the exported methods in this file by their names. It needs
// them for a volume that other hosts can reach.

var errNoDirect = errors.New("its file system does not support direct I/O")

// BypassCache turns direct I/O on. It must not overlap with any other call.
func (f *hostFile) BypassCache() error {
	flags, err := unix.FcntlInt(uintptr(f.fd), unix.F_GETFL, 0)
	if err == nil {
		_, err = unix.FcntlInt(uintptr(f.fd), unix.F_SETFL, flags|unix.O_DIRECT)
	}
	if errors.Is(err, unix.EINVAL) {
		return errNoDirect
	}
	f.direct = f.direct || err == nil
	return os.NewSyscallError("fcntl", err)
}

// Whereabouts returns the file's path, and a name for its lock that no other
// lock has on any host or in any boot. The name is empty if it cannot be had.
func (f *hostFile) Whereabouts() (path, lock string) {
	var stat unix.Stat_t
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	switch {
	case err != nil || unix.Fstat(f.fd, &stat) != nil:
		return f.path, ""
	case f.device:
		return f.path, fmt.Sprintf("%s device %d", boot, stat.Rdev)
	}
	return f.path, fmt.Sprintf("%s file %d %d", boot, stat.Dev, stat.Ino)
}
