// Package volume is a thin-provisioned disk in a file or on a block device.
//
// A [Volume] is read, written, zeroed and trimmed at any byte offset, from any
// number of goroutines. What was never written takes no space and reads as
// zeros. What [Volume.Sync] has acknowledged survives a power cut, after which
// [Open] recovers by itself.
//
// A *Volume is a backend for package nbd. Shut that server down before
// [Volume.Close].
//
// Errors wrap a syscall.Errno where one says it: ENOSPC for a full volume
// or host or a write past the end, EROFS for a read-only volume, EINVAL for a
// bad range. Package backing has the other causes.
package volume

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/blockcache"
	"github.com/thinbd/thinbd/flusher"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
	"github.com/thinbd/thinbd/resize"
)

const blockSize = backing.BlockSize

var errReadOnly = fmt.Errorf("the volume is open read-only: %w", syscall.EROFS)

// Volume is an open disk.
type Volume struct {
	opts    Options
	log     zerolog.Logger
	store   *store.Store
	cache   *blockcache.Cache
	flusher *flusher.Flusher
	resizer *resize.Resizer
	tree    *mapping.Tree
	size    atomic.Int64

	// ranges orders requests that touch the same blocks.
	ranges rangeLock
	// life is held shared by every call that uses the cache, whose memory Close unmaps.
	life   sync.RWMutex
	closed bool
	// checkpointMu lets one checkpoint run at a time.
	checkpointMu sync.Mutex

	checkpoints, damagedReads atomic.Int64
	watch                     watch

	// Recovery sets these before the volume is shared.
	recovered bool
	outdated  outdated

	upkeep     sync.WaitGroup
	stopUpkeep context.CancelFunc
}

// Open opens the volume at path, and recovers it if it was not closed.
func Open(path string, opts Options) (*Volume, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	file, err := backing.OpenFile(path, backing.FileOptions{ReadOnly: opts.ReadOnly, Direct: opts.Direct})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	v, err := OpenDevice(file, opts)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return v, nil
}

// OpenDevice is Open for a device that [CreateDevice] has prepared. It takes
// dev over, and closes it if it fails. The caller must see to it that a volume
// has one writer or only readers, as [backing.OpenFile] does.
func OpenDevice(dev backing.Device, opts Options) (*Volume, error) {
	v := &Volume{opts: opts, log: opts.Logger}
	err := opts.Validate()
	if err == nil {
		err = v.open(dev)
	}
	if err != nil {
		return nil, errors.Join(err, v.closeCache(), dev.Close())
	}
	return v, nil
}

func (v *Volume) open(dev backing.Device) (err error) {
	if v.store, err = store.Open(dev, v.opts.ReadOnly); err != nil {
		return err
	}
	found := v.store.Findings()
	v.size.Store(found.Size)
	if err := v.openCache(); err != nil {
		return err
	}
	if v.tree, err = mapping.Open(found.Root, v.cache, v.store, v.makeRoom, v.opts.leafObserver()); err != nil {
		return err
	}
	if err := v.recover(found); err != nil {
		if caveat := v.store.Caveat(); caveat != nil && errors.Is(err, backing.ErrFailed) {
			return fmt.Errorf("%w; %s, so if the host is full, free space there, or open the volume read-only", err, caveat.Error())
		}
		return err
	}
	v.startWatch()
	v.startUpkeep()
	return nil
}

// Close waits for the calls under way, makes everything durable, returns freed
// space to the host and unlocks the volume. Later calls fail with os.ErrClosed.
func (v *Volume) Close() error {
	v.life.Lock()
	defer v.life.Unlock()
	if v.closed {
		return os.ErrClosed
	}
	v.closed = true
	v.watch.timer.Stop()
	v.stopUpkeep()
	v.upkeep.Wait()
	var err error
	if !v.opts.ReadOnly {
		err = v.finalCheckpoint()
	}
	return errors.Join(err, v.closeCache(), v.store.Close())
}

// enter begins a call, which leave ends.
func (v *Volume) enter() error {
	v.life.RLock()
	if v.closed {
		v.life.RUnlock()
		return os.ErrClosed
	}
	return nil
}

// beginRequest is enter for a call that uses the disk.
func (v *Volume) beginRequest() error {
	err := v.enter()
	if err == nil {
		v.watch.arm()
	}
	return err
}

func (v *Volume) leave() { v.life.RUnlock() }

// Size returns the disk's size in bytes. It never fails.
func (v *Volume) Size() (int64, error) { return v.size.Load(), nil }

// Sync makes durable every write, zeroing and trim that has returned. If it
// fails, the volume takes no more writes.
func (v *Volume) Sync() error {
	if err := v.beginRequest(); err != nil {
		return err
	}
	defer v.leave()
	return v.store.Sync()
}

// checkRange refuses bytes that are not all on the disk, with pastEnd if they
// lie beyond it.
func (v *Volume) checkRange(off, length int64, pastEnd syscall.Errno) error {
	switch size := v.size.Load(); {
	case off < 0 || length < 0:
		return fmt.Errorf("%d bytes at offset %d: %w", length, off, syscall.EINVAL)
	case off > size || length > size-off:
		return fmt.Errorf("%d bytes at offset %d are past the end of the disk, at %d: %w", length, off, size, pastEnd)
	}
	return nil
}

// change runs a request that alters the given bytes, with their blocks locked.
func (v *Volume) change(off, length int64, pastEnd syscall.Errno, do func() error) error {
	if err := v.beginRequest(); err != nil {
		return err
	}
	defer v.leave()
	if v.opts.ReadOnly {
		return errReadOnly
	}
	if err := v.checkRange(off, length, pastEnd); err != nil || length == 0 {
		return err
	}
	defer v.ranges.unlock(v.ranges.lock(blocksOf(off, length), exclusive))
	if err := v.store.Err(); err != nil {
		return err
	}
	err := do()
	if err != nil && store.IsNoSpace(err) {
		v.store.Refused(err)
	}
	return v.explain(err)
}

// explain adds to the error of a map page which part of the disk is lost with it.
func (v *Volume) explain(err error) error {
	if err == nil {
		return nil
	}
	if page, ok := errors.AsType[*mapping.PageError](err); ok {
		if errors.Is(err, backing.ErrDamaged) {
			v.damagedReads.Add(1)
		}
		off, length := v.bytesOf(page.Start, page.End)
		return fmt.Errorf("%w; it maps %d bytes at offset %d", err, length, off)
	}
	return err
}

// bytesOf returns the part of the disk that the blocks in [start, end) make up.
func (v *Volume) bytesOf(start, end mapping.LBN) (off, length int64) {
	size := v.size.Load()
	off = min(start.Offset(), size)
	return off, min(end.Offset(), size) - off
}
