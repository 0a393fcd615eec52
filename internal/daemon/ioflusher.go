package daemon

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"
)

// errIOFlusher is why this process is no I/O flusher, or nil if it is one.
var errIOFlusher = errors.New("the process was not prepared")

// becomeIOFlusher tells Linux that every present and future thread is on the path
// of block I/O. Its allocations then start no I/O, and its writes are throttled
// only for the device that they go to, so it does not wait for pages that only it
// can clean. Without CAP_SYS_RESOURCE that gives EPERM, and before Linux 5.6 EINVAL.
//
// The mark belongs to a thread, and syscall.AllThreadsSyscall refuses to work
// in a program linked with cgo. But the mark survives execve and is inherited
// by new threads, so this marks one thread and starts the program again on
// it; the second call then returns nil. Call it before anything is read or
// opened, from a goroutine that is locked to the main thread, which holds the
// parent-death signal.
func becomeIOFlusher() error {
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

// logIOFlusher does not warn of a missing privilege, which most servers have
// no use for.
func logIOFlusher(log zerolog.Logger) {
	const risk = `attaching a disk on this host can deadlock when memory is short; see "Attaching on the server's own machine" in configuration.md`
	switch {
	case errIOFlusher == nil:
		log.Info().Msg("running as an I/O flusher")
	case errors.Is(errIOFlusher, syscall.EPERM):
		log.Info().Msg("not an I/O flusher, for lack of CAP_SYS_RESOURCE: " + risk)
	default:
		log.Warn().Err(errIOFlusher).Msg("cannot become an I/O flusher: " + risk)
	}
}
