package backing

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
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
	grain   int64    // it frees space in units of this many bytes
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
	f.host.magic = statfs.Type
	if statfs.Bsize <= maxHostBlock {
		f.host.grain = max(statfs.Bsize, BlockSize)
	}
	// An overlay hides what is beneath it, but passes the attribute on.
	mayBeBtrfs := statfs.Type == unix.BTRFS_SUPER_MAGIC || statfs.Type == unix.OVERLAYFS_SUPER_MAGIC
	if mayBeBtrfs && overwriteInPlace(f.fd, stat.Size == 0) {
		f.host.grain, f.host.extents = extentSize, new(extents)
	}
}

// remote reports whether a write can succeed, and only its sync find no space.
func (h host) remote() bool {
	switch h.magic {
	case unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.CEPH_SUPER_MAGIC, unix.V9FS_MAGIC:
		return true
	}
	return false
}

// sharesBlocks reports whether a reflinked copy or a snapshot has blocks of the
// range too. It looks at the first extents only, so that it stays quick.
func (f *hostFile) sharesBlocks(off, length int64) bool {
	const ioctlFiemap, flagShared = 0xc020660b, 0x2000
	// This is struct fiemap, of linux/fiemap.h.
	var request struct {
		start, length          int64
		_, mapped, capacity, _ uint32
		extents                [256]struct {
			_     [5]uint64
			flags uint32
			_     [3]uint32
		}
	}
	request.start, request.length, request.capacity = off, length, uint32(len(request.extents))
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(f.fd), ioctlFiemap, uintptr(unsafe.Pointer(&request))); errno != 0 {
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
// cost the host nothing. It punches past the end, which changes the file's time.
func (f *hostFile) Sparse() bool {
	info, err := f.Stat()
	return err != nil || f.device || !errors.Is(f.punch(info.Size+maxHostBlock, BlockSize), unix.EOPNOTSUPP)
}

// DiscardUnit returns the least that a block device can discard, or 0.
func (f *hostFile) DiscardUnit() int64 {
	var stat unix.Stat_t
	if !f.device || unix.Fstat(f.fd, &stat) != nil {
		return 0
	}
	for _, disk := range []string{".", ".."} { // a partition has its disk's queue
		text, err := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/%s/queue/discard_granularity", unix.Major(stat.Rdev), unix.Minor(stat.Rdev), disk))
		if err == nil {
			unit, _ := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64) // 0 if it is no number
			return unit
		}
	}
	return 0
}

// NextHeld returns the first range at or after off that is not a hole, or an
// empty one if there is none, or no telling.
func (f *hostFile) NextHeld(off int64) (start, end int64) {
	start, err := unix.Seek(f.fd, off, unix.SEEK_DATA)
	if err == nil {
		end, err = unix.Seek(f.fd, start, unix.SEEK_HOLE)
	}
	if err != nil {
		return 0, 0
	}
	return start, end
}

// Caveat returns why a full host may fail an overwrite or a sync, or nil.
func (f *hostFile) Caveat() error {
	var limit unix.Rlimit
	info, _ := f.Stat() // a file that fails this is taken for empty
	switch {
	case f.device:
	case f.host.magic == unix.BTRFS_SUPER_MAGIC && f.host.extents == nil:
		return errors.New("btrfs copies this file's blocks on write, as it lacks the attribute C")
	case f.host.magic == zfsMagic, f.host.magic == unix.BCACHEFS_SUPER_MAGIC, f.host.magic == unix.NILFS_SUPER_MAGIC:
		return errors.New("the host's file system copies blocks on write")
	case f.host.remote():
		return errors.New("a network file system may report a lack of space only when a sync fails")
	case f.sharesBlocks(0, info.Size):
		return errors.New("the file shares blocks with a copy or a snapshot, and the host copies those on write")
	case unix.Getrlimit(unix.RLIMIT_FSIZE, &limit) == nil && uint64(info.Size) > limit.Cur:
		return fmt.Errorf("the file is longer than the %d bytes to which ulimit -f lets this process write", limit.Cur)
	}
	return nil
}

// Free returns the bytes that are free on the file's file system, for any user.
func (f *hostFile) Free() int64 {
	var statfs unix.Statfs_t
	if f.device || unix.Fstatfs(f.fd, &statfs) != nil {
		return 0
	}
	return int64(statfs.Bfree) * statfs.Frsize
}

// Lacks reports whether the file's file system is known to refuse this process
// so many more bytes.
func (f *hostFile) Lacks(bytes int64) bool {
	var statfs unix.Statfs_t
	// A file system without a limit reports no blocks at all.
	if f.device || unix.Fstatfs(f.fd, &statfs) != nil || statfs.Blocks == 0 || int64(statfs.Bavail)*statfs.Frsize >= bytes {
		return false
	}
	// On btrfs, the rest of the free space is for its own metadata.
	if int64(statfs.Bfree)*statfs.Frsize < bytes || statfs.Type == unix.BTRFS_SUPER_MAGIC {
		return true
	}
	// Elsewhere some of it is for some users, and only a try tells. That writes
	// to the file system, so its answer stands until the free space changes.
	f.tried.Lock()
	defer f.tried.Unlock()
	if f.tried.free != statfs.Bfree || f.tried.bytes != bytes {
		f.tried.free, f.tried.bytes, f.tried.refused = statfs.Bfree, bytes, !f.folderTakes(bytes)
	}
	return f.tried.refused
}

// trial is the last try at allocating so many bytes, with so many blocks free.
type trial struct {
	sync.Mutex
	free    uint64
	bytes   int64
	refused bool
}

func (f *hostFile) folderTakes(bytes int64) bool {
	folder, _ := filepath.Split(f.path)
	fd, err := unix.Open(cmp.Or(folder, "."), unix.O_TMPFILE|unix.O_WRONLY|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	return fallocate(fd, 0, 0, bytes) == nil
}
