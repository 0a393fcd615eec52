// Package ioflusher tells Linux that this process is on the path of block I/O,
// with PR_SET_IO_FLUSHER. Its allocations then start no I/O, and its writes are
// throttled only for the device that they go to, so that it does not wait for
// pages that only it can clean.
package ioflusher

import (
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// Become makes every present and future thread an I/O flusher. Without
// CAP_SYS_RESOURCE it returns EPERM, and before Linux 5.6 EINVAL.
//
// The mark belongs to a thread, and syscall.AllThreadsSyscall refuses to work
// in a program linked with cgo. But the mark survives execve and is inherited
// by new threads, so Become marks one thread and starts the program again on
// it; the second call then returns nil. Call it before anything is read or
// opened, from a goroutine that is locked to the main thread, which holds the
// parent-death signal.
func Become() error {
	marked, err := unix.PrctlRetInt(unix.PR_GET_IO_FLUSHER, 0, 0, 0, 0)
	if err != nil || marked == 1 {
		return err
	}
	// Running /proc/self/exe itself would rename the process to "exe".
	program, err := os.Executable()
	if err != nil {
		return err
	}
	if err := unix.Prctl(unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0); err != nil {
		return err
	}
	return fmt.Errorf("start %s again: %w", program, syscall.Exec(program, os.Args, os.Environ()))
}
