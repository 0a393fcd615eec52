package attach

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// flushWait is how long a detach waits for the server to flush. The server has
// every write by then, since nobody has the device open.
const flushWait = 10 * time.Second

// Detach disconnects a device, whichever program attached it. Unless forced, it
// returns an [*InUseError] for one that is in use. If the device's keeper had failed
// its I/O, failure is the reason.
func Detach(d Device, force bool) (failure string, err error) {
	failure = d.failure()
	if d.configured() {
		driver, err := openDriver()
		if err != nil {
			return failure, err
		}
		defer driver.close()
		backend := readLine(d.sysfs("backend"))
		disconnect := func() error {
			if readLine(d.sysfs("backend")) != backend {
				return nil // the attachment has ended meanwhile, and this may be another
			}
			return driver.disconnect(d)
		}
		if force {
			d.noteFailure(errors.New(cmp.Or(failure, "it was detached by force")))
			err = disconnect()
		} else {
			err = d.whenUnused(disconnect)
		}
		if err != nil {
			return failure, err
		}
		// The next command may want the same device.
		if claim, err := d.awaitClaim(); err == nil {
			claim.Close()
		}
		settles(func() bool { return force || !d.configured() })
	} else if failure == "" {
		return "", fmt.Errorf("%s is not attached; `lsblk` shows the devices that are", d)
	}
	d.forgetFailure()
	return failure, nil
}

// whenUnused flushes the device and calls disconnect, or returns an [*InUseError].
func (d Device) whenUnused(disconnect func() error) error {
	// 1. Look for a user that can be named.
	use := d.lastingUse()
	if use != nil || !settles(func() bool { use = d.opener(); return use == nil }) {
		return use
	}

	// 2. Open it exclusively. That finds the other users, and keeps new ones from mounting it.
	// Both this and the flush wait while the server is away, and end when it is disconnected.
	opened, flushed, disconnected := make(chan error, 1), make(chan struct{}), make(chan struct{})
	defer close(disconnected)
	go func() {
		var file *os.File
		var err error
		settles(func() bool {
			file, err = os.OpenFile(d.String(), os.O_RDONLY|os.O_EXCL, 0)
			return !errors.Is(err, unix.EBUSY)
		})
		if err != nil {
			opened <- err
			return
		}
		defer file.Close()
		_ = file.Sync() // a device that has failed must be detached too
		close(flushed)
		<-disconnected
	}()
	select {
	case <-flushed:
	case <-time.After(flushWait):
	case err := <-opened:
		if errors.Is(err, os.ErrPermission) {
			return errNeedsRoot
		} else if errors.Is(err, unix.EBUSY) {
			return &InUseError{d.String() + " is in use as swap, by a container's mount, or by an unmount that has yet to finish", "end that use first"}
		}
		return err
	}
	return disconnect()
}

func (h handle) detach() error { return h.whenUnused(h.disconnect) }
