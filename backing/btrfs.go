package backing

import (
	"sync"

	"golang.org/x/sys/unix"
)

// overwriteInPlace reports whether a file on btrfs has the attribute NOCOW,
// without which every write needs new space. It gives it to an empty file, as
// no other can take it.
func overwriteInPlace(fd int, empty bool) bool {
	const compress, noCOW = 0x4, 0x800000 // of linux/fs.h; they exclude each other
	flags, err := unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS)
	if err == nil && empty {
		_ = unix.IoctlSetPointerInt(fd, unix.FS_IOC_SETFLAGS, int(flags&^compress|noCOW)) // the next line tells
		flags, err = unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS)
	}
	return err == nil && flags&noCOW != 0
}

// extentSize is the size of a file's extents on btrfs.
const extentSize = 1 << 20

// extents keeps a file's extents on btrfs small. Btrfs frees an extent only
// when all of it has been punched, and by itself makes them up to 128 MiB long,
// so a trim would take blocks from the volume and give the host nothing. Each
// extentSize of the file is therefore allocated by itself before it is written,
// and punched whole or not at all.
//
// The methods of a nil *extents do nothing.
type extents struct {
	mu   sync.Mutex // guards made
	made []uint64   // a bit for each extent that has been allocated since the file was opened
}

// prepare allocates the extents that a write will touch. If the host has no
// room for one, the write tells whether it needed any.
func (e *extents) prepare(fd int, off, length int64) {
	if e == nil {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for i := off / extentSize; i*extentSize < off+length; i++ {
		for int64(len(e.made)) <= i/64 {
			e.made = append(e.made, 0)
		}
		if word, bit := &e.made[i/64], uint64(1)<<(i%64); *word&bit == 0 {
			_ = fallocate(fd, unix.FALLOC_FL_KEEP_SIZE, i*extentSize, extentSize)
			*word |= bit
		}
	}
}

// forget notes that the extents which touch [off, end) are gone.
func (e *extents) forget(off, end int64) {
	if e == nil {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for i := off / extentSize; i*extentSize < end && i/64 < int64(len(e.made)); i++ {
		e.made[i/64] &^= 1 << (i % 64)
	}
}
