package backing

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/aligned"
)

// folioSize is the longest buffered write. Linux sizes the folios of its cache
// by the write that fills them, and a later write of one block then costs time
// by the size of its folio.
const folioSize = 128 << 10

// FileOptions say how to open a file or block device.
type FileOptions struct {
	ReadOnly bool
	Direct   bool // bypass the host's page cache with O_DIRECT
}

// hostFile is the Device of a regular file or a block device.
type hostFile struct {
	file   *os.File
	fd     int
	device bool
	direct bool
}

// OpenFile opens and locks path: for one writer, or for any number of readers.
// The kernel drops the lock when the process ends, however it ends.
func OpenFile(path string, opts FileOptions) (Device, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, withoutPath(err)
	}
	device := info.Mode().Type() == fs.ModeDevice
	if !device && !info.Mode().IsRegular() {
		return nil, errors.New("neither a regular file nor a block device")
	}

	flags := os.O_RDWR
	if opts.ReadOnly {
		flags = os.O_RDONLY
	} else if device {
		flags |= unix.O_EXCL // refuses a mounted device, and keeps it from being mounted
	}
	if opts.Direct {
		flags |= unix.O_DIRECT
	}
	file, err := os.OpenFile(path, flags, 0)
	switch {
	case errors.Is(err, unix.EBUSY):
		return nil, errDeviceHeld
	case errors.Is(err, unix.EINVAL) && opts.Direct:
		return nil, errors.New("its file system does not support direct I/O")
	case err != nil:
		return nil, withoutPath(err)
	}

	f := &hostFile{file: file, fd: int(file.Fd()), device: device, direct: opts.Direct}
	if err := f.lock(opts.ReadOnly); err != nil {
		_ = f.Close() // nothing was written
		return nil, err
	}
	return f, nil
}

// withoutPath strips the path from err, since callers name the file themselves.
func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

// ReadAt implements Device. It takes any alignment, also with O_DIRECT.
func (f *hostFile) ReadAt(p []byte, off int64) (int, error) {
	if f.direct && !aligned.Is(p, off) {
		return f.bounce(p, off, f.readPiece)
	}
	return f.file.ReadAt(p, off)
}

// TryReadAt fills p if the host's page cache holds all of it.
func (f *hostFile) TryReadAt(p []byte, off int64) bool {
	if f.direct {
		return false
	}
	n, err := unix.Preadv2(f.fd, [][]byte{p}, off, unix.RWF_NOWAIT)
	return err == nil && n == len(p)
}

// WriteAt implements Device. It takes any alignment, also with O_DIRECT, where
// a block that p covers in part must exist already.
func (f *hostFile) WriteAt(p []byte, off int64) (int, error) {
	if f.direct && !aligned.Is(p, off) {
		return f.bounce(p, off, f.writePiece)
	}
	done := 0
	for done < len(p) {
		rest, at := p[done:], off+int64(done)
		if !f.direct {
			rest = rest[:bufferedCut(at, len(rest))]
		}
		n, err := f.file.WriteAt(rest, at)
		if done += n; err != nil {
			return done, err
		}
	}
	return done, nil
}

// bufferedCut returns how much of a buffered write to pass to one call. It cuts
// only between blocks, since a power cut may fall between two calls.
func bufferedCut(off int64, length int) int { return min(length, folioSize-int(off%BlockSize)) }

// Sync implements Device.
func (f *hostFile) Sync() error {
	return uninterrupted("fdatasync", func() error { return unix.Fdatasync(f.fd) })
}

// Allocate implements Device.
func (f *hostFile) Allocate(off, length int64) error {
	if !f.device {
		err := uninterrupted("fallocate", func() error { return unix.Fallocate(f.fd, 0, off, length) })
		if !errors.Is(err, unix.EOPNOTSUPP) {
			return err
		}
	}
	// A block device may be thin itself, and only a write provisions it.
	return aligned.WriteZeros(f, off, length)
}

// Punch implements Device.
func (f *hostFile) Punch(off, length int64) error {
	var err error
	if f.device {
		err = uninterrupted("discard", func() error { return f.discard(off, length) })
	} else {
		err = uninterrupted("punch hole", func() error {
			return unix.Fallocate(f.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, length)
		})
	}
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil
	}
	return err
}

func (f *hostFile) discard(off, length int64) error {
	span := [2]int64{off, length}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(f.fd), unix.BLKDISCARD, uintptr(unsafe.Pointer(&span))); errno != 0 {
		return errno
	}
	return nil
}

// Evict implements Device.
func (f *hostFile) Evict(off, length int64) error {
	return os.NewSyscallError("fadvise", unix.Fadvise(f.fd, off, length, unix.FADV_DONTNEED))
}

// Stat implements Device.
func (f *hostFile) Stat() (DeviceInfo, error) {
	if f.device {
		size, err := f.file.Seek(0, io.SeekEnd)
		return DeviceInfo{Size: size, Fixed: true}, err
	}
	var st unix.Stat_t
	if err := unix.Fstat(f.fd, &st); err != nil {
		return DeviceInfo{}, os.NewSyscallError("fstat", err)
	}
	return DeviceInfo{Size: st.Size, Used: st.Blocks * 512}, nil
}

// Truncate sets the length of a regular file.
func (f *hostFile) Truncate(size int64) error { return f.file.Truncate(size) }

// Close releases the lock. It does not sync.
func (f *hostFile) Close() error {
	f.unlock()
	return f.file.Close()
}

// uninterrupted repeats a system call that a signal cut short.
func uninterrupted(name string, call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError(name, err)
		}
	}
}
