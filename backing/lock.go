package backing

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// deviceWait is how long a passing lock on a device is waited for. udev takes
// one to probe a disk, each time that a writer closes it.
const deviceWait = 2 * time.Second

var (
	errLocked     = fmt.Errorf("%w by another process", ErrInUse)
	errDeviceHeld = fmt.Errorf("%w: the device is mounted or held by another process", ErrInUse)
)

// lock takes the file for one writer, or shares it among readers.
func (f *hostFile) lock(readOnly bool) error {
	take := f.lockToWrite
	if readOnly {
		take = f.lockToRead
	}
	if err := take(); err != nil {
		return err
	}
	// Whoever held the lock before may have removed the file, and what is
	// written to it would be lost.
	if f.Misplaced() != nil {
		return errors.New("it was removed or replaced while it was being opened")
	}
	return nil
}

func (f *hostFile) lockToWrite() error {
	other := unix.Flock_t{Type: unix.F_WRLCK}
	if unix.FcntlFlock(uintptr(f.fd), unix.F_OFD_GETLK, &other) == nil && other.Type != unix.F_UNLCK {
		return errLocked
	}
	take := func() error { return f.flock(unix.LOCK_EX, unix.F_WRLCK) }
	if f.device {
		return patiently(take)
	}
	return take()
}

func (f *hostFile) lockToRead() error {
	if err := f.flock(unix.LOCK_SH, unix.F_RDLCK); err != nil || !f.device {
		return err
	}
	// A lock is on one node of the device. A writer that came by another, as in
	// a container, shows only by its O_EXCL.
	return patiently(func() error {
		probe, err := os.OpenFile(f.file.Name(), os.O_RDONLY|unix.O_EXCL, 0)
		if errors.Is(err, unix.EBUSY) {
			return errDeviceHeld
		} else if err != nil {
			return withoutPath(err)
		}
		return probe.Close()
	})
}

// flock takes both kinds of lock, since neither sees the other and programs
// such as QEMU use fcntl's.
func (f *hostFile) flock(how int, fcntlType int16) error {
	if err := unix.Flock(f.fd, how|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return errLocked
	} else if err != nil {
		return os.NewSyscallError("flock", err)
	}
	// Network file systems make one kind of the other, and may refuse a second.
	_ = unix.FcntlFlock(uintptr(f.fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: fcntlType})
	return nil
}

// unlock does not leave the locks to close, since a child process shares them
// between its fork and its exec. If it fails, close is all there is.
func (f *hostFile) unlock() {
	if raw, err := f.file.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.FcntlFlock(fd, unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
			_ = unix.Flock(int(fd), unix.LOCK_UN)
		})
	}
}

// patiently repeats try while it finds the device in use, for up to deviceWait.
func patiently(try func() error) error {
	for deadline := time.Now().Add(deviceWait); ; time.Sleep(deviceWait / 100) {
		if err := try(); !errors.Is(err, ErrInUse) || time.Now().After(deadline) {
			return err
		}
	}
}
