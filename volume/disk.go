package volume

import (
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/identity"
	"github.com/thinbd/thinbd/internal/catalog"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

var (
	errSnapshot = fmt.Errorf("a snapshot is read-only: %w", syscall.EROFS)
	errNoDisk   = fmt.Errorf("disk %s %w", DefaultDisk, ErrNotFound)
)

// wholeDisk has every block that a disk can have.
var wholeDisk = span{0, mapping.MaxLBN}

// Disk is a disk or a snapshot that a client has open. It is safe for
// concurrent use, and is a backend for package nbd.
type Disk struct {
	*diskState
	name, client string
	identity     identity.Identity
	closed       atomic.Bool
}

// diskState is what the clients of one disk or snapshot have in common. It
// exists from the first use on, so one that is never opened costs none.
type diskState struct {
	volume   *Volume
	entry    *catalog.Entry
	tree     *mapping.Tree
	refusal  error // why it cannot be changed, or nil
	outdated outdated

	// ranges orders requests that touch the same blocks.
	ranges rangeLock
	// The size falls, and the disk goes, only while no request is under way.
	size atomic.Int64
	gone atomic.Bool
	// Blocks that were born before since may be shared. Only writes use it, and
	// it changes only while none is under way.
	since mapping.Generation

	clients []*Disk // guarded by Volume.adminMu
}

// stateOf returns e's state. The caller holds adminMu, or has the volume to itself.
func (v *Volume) stateOf(e *catalog.Entry) *diskState {
	s := v.disks[e]
	if s != nil {
		return s
	}
	s = &diskState{volume: v, entry: e, tree: e.Tree}
	s.refresh()
	if v.opts.ReadOnly {
		s.refusal = errReadOnly
	} else if e.Kind != store.Disk {
		s.refusal = errSnapshot
	}
	v.disks[e] = s
	return s
}

// refresh takes in a change of the entry. No write may be under way.
func (s *diskState) refresh() {
	s.size.Store(s.entry.Size)
	s.since = s.tree.Root().Since
}

// findDefault points the volume's own methods at the disk that now has the default name.
func (v *Volume) findDefault() {
	s := &diskState{volume: v}
	if e, err := v.catalog.Lookup(DefaultDisk); err == nil {
		s = v.stateOf(e)
	} else {
		s.gone.Store(true)
	}
	v.byDefault.Store(&Disk{diskState: s})
}

// OpenDisk opens the disk DISK or the snapshot DISK@NAME. Until it is closed, it
// cannot be deleted, renamed or rolled back, and the refusal names client.
func (v *Volume) OpenDisk(name, client string) (d *Disk, err error) {
	err = v.administer(func() error {
		e, err := v.catalog.Lookup(name)
		if err == nil {
			d = v.openEntry(e, client)
		}
		return err
	})
	return d, err
}

// openEntry is OpenDisk for a caller that holds adminMu.
func (v *Volume) openEntry(e *catalog.Entry, client string) *Disk {
	d := &Disk{diskState: v.stateOf(e), name: e.FullName(), client: client, identity: v.identityOf(e)}
	d.clients = append(d.clients, d)
	return d
}

// Close detaches the client, and flushes nothing. Later calls fail with os.ErrClosed.
func (d *Disk) Close() error {
	if d.closed.Swap(true) {
		return os.ErrClosed
	}
	d.volume.adminMu.Lock()
	defer d.volume.adminMu.Unlock()
	d.clients = slices.DeleteFunc(d.clients, func(other *Disk) bool { return other == d })
	return nil
}

// Size returns the size in bytes. It never fails.
func (d *Disk) Size() (int64, error) { return d.size.Load(), nil }

// Identity returns a line of text with the disk's ID and its incarnation, for
// the description of an NBD export. The text changes whenever a write that had
// returned may be gone: by a power cut, a failed sync, a restored copy, a
// rollback, or any new Open without [Options.SharedDir]. A client that finds it
// as it was can go on where it left off.
func (d *Disk) Identity() string { return d.identity.String() }

func (v *Volume) identityOf(e *catalog.Entry) identity.Identity {
	found := v.store.Findings()
	return identity.Identity{ID: hex.EncodeToString(e.ID[:]), Run: hex.EncodeToString(found.Run[:]), Rollbacks: e.Rollbacks, Cause: found.Cause}
}

// ReadOnly reports whether this is a snapshot, or its volume is open read-only.
func (d *Disk) ReadOnly() bool { return d.refusal != nil }

// Sync is [Volume.Sync], which covers all disks.
func (d *Disk) Sync() error {
	if d.closed.Load() {
		return os.ErrClosed
	}
	return d.volume.Sync()
}

// begin starts a request, which end ends, and locks the blocks in s.
func (d *Disk) begin(s span, mode lockMode) (*claim, error) {
	if err := d.volume.beginRequest(); err != nil {
		return nil, err
	}
	c := d.ranges.lock(s, mode)
	if err := d.usable(); err != nil {
		d.end(c)
		return nil, err
	}
	return c, nil
}

// tryEnter is beginRequest if that would neither wait nor fail.
func (d *Disk) tryEnter() bool {
	if !d.volume.store.Leased() || d.volume.enter() != nil {
		return false
	}
	d.volume.watch.arm()
	return true
}

// tryLock is the rest of begin, and checkRange. It returns nil if either would wait or fail.
func (d *Disk) tryLock(off, length int64, mode lockMode) *claim {
	c := d.ranges.tryLock(blocksOf(off, length), mode)
	if c != nil && (d.usable() != nil || d.checkRange(off, length, syscall.EINVAL) != nil) {
		d.ranges.unlock(c)
		return nil
	}
	return c
}

func (d *Disk) end(c *claim) {
	d.ranges.unlock(c)
	d.volume.leave()
}

func (d *Disk) usable() error {
	switch {
	case d.closed.Load():
		return os.ErrClosed
	case d.gone.Load():
		return errNoDisk // only the default disk can be used without being open, and so be deleted under a caller
	}
	return nil
}

// checkRange refuses bytes that are not all on the disk, with pastEnd if they
// lie beyond it.
func (s *diskState) checkRange(off, length int64, pastEnd syscall.Errno) error {
	switch size := s.size.Load(); {
	case off < 0 || length < 0:
		return fmt.Errorf("%d bytes at offset %d: %w", length, off, syscall.EINVAL)
	case off > size || length > size-off:
		return fmt.Errorf("%d bytes at offset %d are past the end of the disk, at %d: %w", length, off, size, pastEnd)
	}
	return nil
}

// change runs a request that alters the given bytes, with their blocks locked.
func (d *Disk) change(off, length int64, pastEnd syscall.Errno, do func() error) error {
	c, err := d.begin(blocksOf(off, length), exclusive)
	if err != nil {
		return err
	}
	defer d.end(c)
	if d.refusal != nil {
		return d.refusal
	}
	if err := d.checkRange(off, length, pastEnd); err != nil || length == 0 {
		return err
	}
	st := d.volume.store
	if err := st.Err(); err != nil {
		return err
	}
	if err = do(); err != nil && store.IsNoSpace(err) {
		st.Refused(err)
	}
	return d.explain(err)
}

// explain adds to the error of a map page which part of the disk is lost with it.
func (s *diskState) explain(err error) error {
	if err == nil {
		return nil
	}
	if page, ok := errors.AsType[*mapping.PageError](err); ok {
		if errors.Is(err, backing.ErrDamaged) {
			s.volume.damagedReads.Add(1)
		}
		off, length := bytesOf(s.size.Load(), page.Start, page.End)
		return fmt.Errorf("%w; it maps %d bytes at offset %d", err, length, off)
	}
	return err
}

// bytesOf returns the part of a disk of the given size that the blocks in [start, end) make up.
func bytesOf(size int64, start, end mapping.LBN) (off, length int64) {
	off = min(start.Offset(), size)
	return off, min(end.Offset(), size) - off
}
