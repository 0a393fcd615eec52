package attach

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

var errKept = errors.New("another `thinbd attach` is keeping it")

// claim makes this process the device's keeper, until the file is closed. The
// claim is a name in the abstract socket namespace, which needs no writable folder,
// and which the kernel frees however its holders end.
func (d Device) claim() (*os.File, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		if err = unix.Bind(fd, &unix.SockaddrUnix{Name: "@thinbd-attach/" + d.name()}); err == nil {
			return os.NewFile(uintptr(fd), "claim"), nil
		}
		unix.Close(fd)
	}
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, errKept
	}
	return nil, fmt.Errorf("claim %s: %w", d, err)
}

// claimFree claims the first device, from that one on, that nobody has attached or claimed.
func claimFree(from Device) (Device, *os.File, error) {
	for d := from; ; d++ {
		if d.configured() {
			continue
		}
		if claim, err := d.claim(); !errors.Is(err, errKept) {
			return d, claim, err
		}
	}
}

// awaitClaim is claim, but gives a keeper that is on its way out the time to go.
func (d Device) awaitClaim() (claim *os.File, err error) {
	settles(func() bool {
		claim, err = d.claim()
		return !errors.Is(err, errKept)
	})
	return claim, err
}
