package simdisk

import (
	"io"
	"runtime"

	"github.com/thinbd/thinbd/backing"
)

// Op is a kind of call on a Handle.
type Op int

// The calls that reach the medium.
const (
	Read Op = iota
	Write
	Sync
	Allocate
	Punch
	Truncate
)

func (op Op) String() string {
	return [...]string{"read", "write", "sync", "allocate", "punch", "truncate"}[op]
}

// Call describes a call to a Hook.
type Call struct {
	Op          Op
	Off, Length int64
}

// Hook runs before each call, with no lock held. If it returns an error, the
// call fails with it. ErrGone ends the process. A write that fails with
// io.ErrShortWrite stores its first half, and a sync that fails loses the
// changes that it was to save, as Linux does.
type Hook func(Call) error

// Handle is one process's view of a Disk. It implements backing.Device.
type Handle struct {
	disk *Disk
	hook Hook
}

// SetHook replaces the handle's hook, and returns the handle.
func (h *Handle) SetHook(hook Hook) *Handle {
	h.disk.mu.Lock()
	defer h.disk.mu.Unlock()
	h.hook = hook
	return h
}

// call runs the hook, then do with the disk locked and the hook's verdict.
func (h *Handle) call(c Call, do func(d *Disk, injected error) error) error {
	d := h.disk
	d.mu.Lock()
	hook := h.hook
	d.mu.Unlock()
	var injected error
	if hook != nil {
		injected = hook(c)
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	if injected == ErrGone && d.handle == h { //nolint:errorlint // hooks return it bare
		d.handle = nil
	}
	if d.handle != h {
		return ErrGone
	}
	return do(d, injected)
}

// ReadAt implements backing.Device.
func (h *Handle) ReadAt(p []byte, off int64) (n int, err error) {
	err = h.call(Call{Read, off, int64(len(p))}, func(d *Disk, injected error) error {
		for injected == nil && n < len(p) {
			at := off + int64(n)
			if at >= d.cached.size {
				return io.EOF
			}
			part := p[n:min(len(p), n+blockSize-int(at%blockSize))]
			if b := d.cached.blocks[at/blockSize]; b != nil {
				copy(part, b[at%blockSize:])
			} else {
				clear(part)
			}
			n += len(part)
		}
		return injected
	})
	return n, err
}

// TryReadAt is ReadAt, as nothing here waits.
func (h *Handle) TryReadAt(p []byte, off int64) bool {
	_, err := h.ReadAt(p, off)
	return err == nil
}

// WriteAt implements backing.Device.
func (h *Handle) WriteAt(p []byte, off int64) (n int, err error) {
	err = h.call(Call{Write, off, int64(len(p))}, func(d *Disk, injected error) error {
		if injected == io.ErrShortWrite { //nolint:errorlint // hooks return it bare
			p = p[:len(p)/2/SectorSize*SectorSize]
		} else if injected != nil {
			return injected
		}
		for n < len(p) {
			at := off + int64(n)
			part := p[n:min(len(p), n+blockSize-int(at%blockSize))]
			if err := d.put(part, at); err != nil {
				return err
			}
			n += len(part)
		}
		return injected
	})
	return n, err
}

// Sync implements backing.Device. It covers only the changes made before it
// began, and lets other goroutines run meanwhile.
func (h *Handle) Sync() error {
	h.disk.mu.Lock()
	covered := h.disk.synced + len(h.disk.unsynced)
	h.disk.mu.Unlock()
	runtime.Gosched()
	return h.call(Call{Op: Sync}, func(d *Disk, injected error) error {
		n := max(covered-d.synced, 0)
		for _, c := range d.unsynced[:n] {
			if injected == nil {
				d.durable.apply(c)
			} else {
				d.lost = append(d.lost, c.index)
			}
		}
		d.unsynced, d.synced = d.unsynced[n:], d.synced+n
		return injected
	})
}

// Allocate implements backing.Device.
func (h *Handle) Allocate(off, length int64) error {
	return h.call(Call{Allocate, off, length}, func(d *Disk, err error) error {
		var zeros [blockSize]byte
		for at := off; at < off+length && err == nil; at += blockSize {
			if d.cached.blocks[at/blockSize] == nil {
				err = d.put(zeros[:], at)
			}
		}
		return err
	})
}

// Punch implements backing.Device.
func (h *Handle) Punch(off, length int64) error {
	return h.call(Call{Punch, off, length}, func(d *Disk, injected error) error {
		if injected != nil || d.opts.Size > 0 {
			return injected
		}
		for index := off / blockSize; index < (off+length)/blockSize; index++ {
			if d.cached.blocks[index] != nil {
				delete(d.cached.blocks, index)
				d.unsynced = append(d.unsynced, change{index: index})
			}
		}
		return nil
	})
}

// SetLength sets the length of a file, to whole blocks.
func (h *Handle) SetLength(size int64) error {
	return h.call(Call{Truncate, size, 0}, func(d *Disk, injected error) error {
		if injected == nil {
			c := change{index: size / blockSize, truncate: true}
			d.cached.apply(c)
			d.unsynced = append(d.unsynced, c)
		}
		return injected
	})
}

// Evict implements backing.Device.
func (h *Handle) Evict(off, length int64) error {
	d := h.disk
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.handle != h {
		return ErrGone
	}
	for _, index := range d.lost {
		if at := index * blockSize; at >= off && at < off+length && len(d.unsynced) == 0 {
			if d.cached.blocks[index] = d.durable.blocks[index]; d.cached.blocks[index] == nil {
				delete(d.cached.blocks, index)
			}
		}
	}
	return nil
}

// Stat implements backing.Device.
func (h *Handle) Stat() (backing.DeviceInfo, error) {
	d := h.disk
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.opts.Size > 0 {
		return backing.DeviceInfo{Size: d.opts.Size, Fixed: true}, nil
	}
	return backing.DeviceInfo{Size: d.cached.size, Used: int64(len(d.cached.blocks)) * blockSize}, nil
}

// Close implements backing.Device.
func (h *Handle) Close() error { return nil }
