package backing

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/base/aio"
	"github.com/thinbd/thinbd/internal/base/aligned"
)

// folioSize is the longest buffered write. Linux sizes the folios of its cache
// by the write that fills them, and a later write of one block then takes time
// in proportion to the size of its folio.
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
	path   string // absolute, if it can be
	host   host
	tried  trial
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
		return nil, errNoDirect
	case err != nil:
		return nil, withoutPath(err)
	}

	f := &hostFile{file: file, fd: int(file.Fd()), device: device, direct: opts.Direct, path: absolute(path)}
	if err := f.lock(opts.ReadOnly); err != nil {
		_ = f.Close() // nothing was written
		return nil, err
	}
	if !opts.ReadOnly {
		f.survey()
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

// TryReadEach is TryReadAt for each of the reads. It returns false if it could not try.
func (f *hostFile) TryReadEach(reads []aio.Read) bool { return !f.direct && aio.TryRead(f.fd, reads) }

// WriteAt implements Device. It takes any alignment, also with O_DIRECT, where
// a block that p covers in part must exist already.
func (f *hostFile) WriteAt(p []byte, off int64) (int, error) {
	f.host.extents.prepare(f.fd, off, int64(len(p)))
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

// Allocate implements Device. Writing zeros does what fallocate cannot: it
// provisions a block device that is thin itself, and ends the sharing of a
// block. It also has the last word on a full host, where XFS and btrfs refuse
// to allocate a range that they have allocated already.
func (f *hostFile) Allocate(off, length int64) error {
	if !f.device && !f.sharesBlocks(off, length) {
		f.host.extents.prepare(f.fd, off, length)
		err := fallocate(f.fd, 0, off, length)
		doubtful := (errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT)) && !f.host.remote()
		if !doubtful && !errors.Is(err, unix.EOPNOTSUPP) {
			return err
		}
	}
	return aligned.WriteZeros(f, off, length)
}

// Punch implements Device. It leaves out the host's blocks that the range
// covers in part, which the host would write zeros to and keep.
func (f *hostFile) Punch(off, length int64) error {
	grain := max(f.host.grain, BlockSize)
	start, end := (off+grain-1)/grain*grain, (off+length)/grain*grain
	if start >= end {
		return nil
	}
	err := f.punch(start, end-start)
	f.host.extents.forget(start, end)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil
	}
	return err
}

func (f *hostFile) punch(off, length int64) error {
	if f.device {
		return uninterrupted("discard", func() error { return f.discard(off, length) })
	}
	return fallocate(f.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, length)
}

func fallocate(fd int, mode uint32, off, length int64) error {
	return uninterrupted("fallocate", func() error { return unix.Fallocate(fd, mode, off, length) })
}

func (f *hostFile) discard(off, length int64) error {
	span := [2]int64{off, length}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(f.fd), unix.BLKDISCARD, uintptr(unsafe.Pointer(&span))); errno != 0 {
		return errno
	}
	return nil
}

// Evict implements Device. Linux keeps a folio that the range covers in part,
// so the range is lengthened to the end of the largest that there can be.
func (f *hostFile) Evict(off, length int64) error {
	const hugeFolio = 2 << 20
	length += -(off + length) & (hugeFolio - 1)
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

// SetLength sets the length of a regular file, or on btrfs a little more.
// Emptying it must not overlap with any other call.
func (f *hostFile) SetLength(size int64) error {
	if f.host.extents != nil {
		size = (size + extentSize - 1) / extentSize * extentSize // a part of one is never freed
	}
	if err := f.file.Truncate(size); err != nil {
		return err
	}
	f.host.extents.forget(size, math.MaxInt64)
	if size == 0 {
		f.survey() // it can take the attribute NOCOW now
	}
	return nil
}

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
