package backing

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Package store finds the exported methods in this file by their names. They
// are not part of Device, so a volume does without them on a wrapped file.

// maxHostBlock is the largest block of a local file system. A network file
// system reports the size of its transfers instead.
const maxHostBlock = 64 << 10

// zfsMagic is what statfs calls ZFS.
const zfsMagic = 0x2fc12fc1

// host is what the file system under a writable regular file is like.
type host struct {
	magic   int64
	noHoles bool     // it cannot punch, and charges for the file's whole length
	grain   int64    // it frees space in units of this many bytes
	shared  bool     // some of the file's blocks belong to another file too
	extents *extents // nil unless the file is on btrfs, and overwritten in place
}

// survey learns what the host is like. What cannot be learnt is taken to be as
// on ext4.
func (f *hostFile) survey() {
	f.host = host{grain: BlockSize}
	var stat unix.Stat_t
	var statfs unix.Statfs_t
	if f.device || unix.Fstat(f.fd, &stat) != nil || unix.Fstatfs(f.fd, &statfs) != nil {
		return
	}
	f.host.magic, f.host.shared = statfs.Type, sharesBlocks(f.fd)
	f.host.noHoles = errors.Is(f.punch(stat.Size+maxHostBlock, BlockSize), unix.EOPNOTSUPP)
	if statfs.Bsize <= maxHostBlock {
		f.host.grain = max(statfs.Bsize, BlockSize)
	}
	if statfs.Type == unix.BTRFS_SUPER_MAGIC && overwriteInPlace(f.fd, stat.Size == 0) {
		f.host.grain, f.host.extents = extentSize, new(extents)
	}
}

// sharesBlocks reports whether the file is a reflinked copy, or is in a
// snapshot. It looks at its first extents only, so that opening stays quick.
func sharesBlocks(fd int) bool {
	const ioctlFiemap, flagShared = 0xc020660b, 0x2000
	// This is struct fiemap, of linux/fiemap.h.
	request := new(struct {
		start, length          uint64
		_, mapped, capacity, _ uint32
		extents                [1024]struct {
			_     [5]uint64
			flags uint32
			_     [3]uint32
		}
	})
	request.length, request.capacity = ^uint64(0), uint32(len(request.extents))
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), ioctlFiemap, uintptr(unsafe.Pointer(request))); errno != 0 {
		return false
	}
	for i := range min(request.mapped, request.capacity) {
		if request.extents[i].flags&flagShared != 0 {
			return true
		}
	}
	return false
}

// Sparse reports whether the parts that were never written, or were punched,
// cost the host nothing.
func (f *hostFile) Sparse() bool { return !f.host.noHoles }

// Caveat returns why an overwrite may need space of the host, or nil.
func (f *hostFile) Caveat() error {
	var limit unix.Rlimit
	switch info, err := f.Stat(); {
	case f.device:
	case f.host.magic == unix.BTRFS_SUPER_MAGIC && f.host.extents == nil:
		return errors.New("btrfs copies this file's blocks on write, as it lacks the attribute C")
	case f.host.magic == zfsMagic, f.host.magic == unix.BCACHEFS_SUPER_MAGIC:
		return errors.New("the host's file system copies blocks on write")
	case f.host.shared:
		return errors.New("the file shares blocks with a copy or a snapshot, and the host copies those on write")
	case err == nil && unix.Getrlimit(unix.RLIMIT_FSIZE, &limit) == nil && uint64(info.Size) > limit.Cur:
		return fmt.Errorf("the file is longer than the %d bytes to which ulimit -f lets this process write", limit.Cur)
	}
	return nil
}

// Free returns how many more bytes the file's file system would let this
// process write, if that is known. Quotas are not.
func (f *hostFile) Free() (bytes int64, known bool) {
	var statfs unix.Statfs_t
	// A file system without a limit reports no blocks at all.
	if f.device || unix.Fstatfs(f.fd, &statfs) != nil || statfs.Blocks == 0 {
		return 0, false
	}
	blocks := statfs.Bavail
	// Root may use the blocks that others may not, but for up to 4,096 that ext4
	// keeps for itself. On btrfs the difference is room for its own metadata.
	if os.Geteuid() == 0 && statfs.Type != unix.BTRFS_SUPER_MAGIC {
		kept := min(statfs.Blocks/40, 4096, statfs.Bfree)
		blocks = max(blocks, statfs.Bfree-kept)
	}
	return int64(blocks) * statfs.Frsize, true
}

// Misplaced returns why the path by which the file was opened no longer names
// it, or nil.
func (f *hostFile) Misplaced() error {
	var own, named unix.Stat_t
	if unix.Fstat(f.fd, &own) != nil {
		return nil // the file itself is failing, which its reads and writes tell
	}
	err := unix.Stat(f.path, &named)
	switch {
	case err == nil && f.device && named.Mode&unix.S_IFMT == unix.S_IFBLK && named.Rdev == own.Rdev:
		return nil
	case err == nil && named.Dev == own.Dev && named.Ino == own.Ino:
		return nil
	case err == nil && own.Nlink == 0 && !f.device:
		return fmt.Errorf("%s was replaced by another file, and all that the volume holds is lost when it is closed", f.path)
	case own.Nlink == 0 && !f.device:
		return fmt.Errorf("%s was deleted, and all that the volume holds is lost when it is closed", f.path)
	case err == nil:
		return fmt.Errorf("%s now names another file: the volume was renamed or replaced, or a mount has changed", f.path)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s is gone: it was renamed or deleted, or a mount has changed", f.path)
	}
	return fmt.Errorf("%s can no longer be reached: %w", f.path, err)
}

// absolute keeps a path good when the working folder changes. filepath.Abs
// would drop "link/..", which the kernel follows.
func absolute(path string) string {
	if wd, err := os.Getwd(); err == nil && path[0] != '/' {
		return wd + "/" + path
	}
	return path
}
