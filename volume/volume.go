// Package volume keeps thin-provisioned disks, and their snapshots and clones, in
// a file or on a block device.
//
// A [Disk] is read, written, zeroed and trimmed at any byte offset, from any
// number of goroutines. What was never written takes no space and reads as
// zeros. What [Volume.Sync] has acknowledged survives a power cut, after which
// [Open] recovers by itself. A [Volume] has the same methods, for its [DefaultDisk].
//
// A *Disk or a *Volume is a backend for package nbd. Shut that server down
// before [Volume.Close].
//
// Errors wrap a syscall.Errno where one says it: ENOSPC for a full volume
// or host or a write past the end, EROFS for a snapshot or a read-only volume,
// EINVAL for a bad range. Package backing has the other causes.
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
	"github.com/thinbd/thinbd/internal/catalog"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
	"github.com/thinbd/thinbd/resize"
)

const blockSize = backing.BlockSize

var errReadOnly = fmt.Errorf("the volume is open read-only: %w", syscall.EROFS)

// Volume is an open volume. It is safe for concurrent use.
//
// Its locks are taken in the order life, forecastMu, adminMu, a disk's ranges, checkpointMu.
type Volume struct {
	opts    Options
	log     zerolog.Logger
	store   *store.Store
	shared  sharedFile
	cache   *blockcache.Cache
	flusher *flusher.Flusher
	resizer *resize.Resizer
	data    *dataCache // nil without one
	joiner  *joiner    // nil without direct I/O
	forest  *mapping.Forest
	catalog *catalog.Catalog

	// life is held shared by every call that uses the cache, whose memory Close unmaps.
	life   sync.RWMutex
	closed bool
	// forecastMu keeps the trees that a forecast compares from being freed or replaced.
	forecastMu sync.Mutex
	// adminMu lets one change to the catalog run at a time, and guards disks.
	adminMu   sync.Mutex
	disks     map[*catalog.Entry]*diskState
	byDefault atomic.Pointer[Disk]
	// checkpointMu lets one checkpoint run at a time.
	checkpointMu sync.Mutex

	checkpoints, damagedReads atomic.Int64
	watch                     watch

	// Recovery sets these before the volume is shared.
	recovered, upgraded bool
	unrecovered         error

	upkeep     sync.WaitGroup
	stopUpkeep context.CancelFunc
	reaper     reaper
}

// Open opens the volume at path, and recovers it if it was not closed. Unless it
// is read-only, it upgrades a volume in format 1, which older releases then refuse.
//
// On a block device, and see [Options.Shared], it fails with [backing.ErrOtherHost]
// while another host writes to the volume. If that host has died, it waits 10 s.
func Open(path string, opts Options) (*Volume, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	file, err := backing.OpenFile(path, backing.FileOptions{ReadOnly: opts.ReadOnly, Direct: opts.Direct})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	v := &Volume{opts: opts, log: opts.Logger}
	v, err = v.openOrClose(file, v.shared.siteOf(path, opts))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return v, nil
}

// OpenDevice is Open for a device that [CreateDevice] has prepared. It takes
// dev over, and closes it if it fails. The caller must see to it that a volume
// has one writer or only readers, as [backing.OpenFile] does. It ignores
// [Options.SharedDir].
func OpenDevice(dev backing.Device, opts Options) (*Volume, error) {
	return (&Volume{opts: opts, log: opts.Logger}).openOrClose(dev, store.Site{})
}

func (v *Volume) openOrClose(dev backing.Device, site store.Site) (*Volume, error) {
	err := v.opts.Validate()
	if err == nil {
		err = v.open(dev, site)
	}
	if err != nil {
		return nil, errors.Join(err, v.closeCache(), v.releaseMark(), v.shared.close(false), dev.Close())
	}
	return v, nil
}

func (v *Volume) open(dev backing.Device, site store.Site) (err error) {
	if v.store, err = store.Open(dev, v.opts.ReadOnly, v.withMark(site)); err != nil {
		return err
	}
	found := v.store.Findings()
	v.opts.Direct = v.opts.Direct || v.store.Marked()
	if v.opts.Direct {
		v.joiner = newJoiner(v.writeData)
	}
	if err := v.openCache(); err != nil {
		return err
	}
	v.forest = mapping.NewForest(mapping.Options{
		Cache: v.cache, Store: v.opts.treeStore(v.store), LastPageID: found.LastPageID, MakeRoom: v.makeRoom, OnLeaf: v.opts.leafObserver(),
	})
	if v.catalog, err = catalog.Load(v.forest, v.store.TakeCatalog(), found); err != nil {
		return err
	}
	v.disks = map[*catalog.Entry]*diskState{}
	v.findDefault()
	if err := v.recover(found); err != nil {
		if caveat := v.store.Caveat(); caveat != nil && errors.Is(err, backing.ErrFailed) {
			return fmt.Errorf("%w; %s, so if the host is full, free space there, or open the volume read-only", err, caveat.Error())
		}
		return err
	}
	if err := v.placeMark(); err != nil {
		return err
	}
	v.startWatch()
	v.startUpkeep()
	return nil
}

// Close waits for the calls under way, makes everything durable, returns freed
// space to the host and unlocks the volume. Later calls fail with os.ErrClosed.
// If the volume is read-only, Close fails if another host has written to it meanwhile.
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
	return errors.Join(err, v.closeCache(), v.releaseMark(), v.shared.close(err == nil), v.store.Close())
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

// beginRequest is enter for a call that uses a disk. It waits for the mark's lease.
func (v *Volume) beginRequest() error {
	if err := v.enter(); err != nil {
		return err
	}
	v.watch.arm()
	err := v.store.AwaitLease()
	if err != nil {
		v.leave()
	}
	return err
}

func (v *Volume) leave() { v.life.RUnlock() }

// Sync makes durable every write, zeroing and trim that has returned, on any
// disk. If it fails, the volume takes no more writes.
func (v *Volume) Sync() error {
	if err := v.beginRequest(); err != nil {
		return err
	}
	defer v.leave()
	return v.store.Sync()
}
