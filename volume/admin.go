package volume

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/thinbd/thinbd/internal/catalog"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// MaxNames is the most disks and snapshots that a volume can have together.
const MaxNames = catalog.MaxNames

// The reasons for which a change to the disks and snapshots is refused. A
// refused change changes nothing. A read-only volume gives these before EROFS,
// though not a lack of space.
var (
	// ErrName is for a name that is malformed, of the wrong kind, or given twice. A disk's
	// name has 1 to 128 letters, digits and "._:-", and starts with a letter or
	// digit. A snapshot's is two such names, as DISK@NAME.
	ErrName = catalog.ErrName
	// ErrExists is for a new name that is taken.
	ErrExists = catalog.ErrExists
	// ErrNotFound is for a name that is missing.
	ErrNotFound = catalog.ErrNotFound
	// ErrAttached is for a disk or snapshot that a client has open.
	ErrAttached = errors.New("is in use")
	// ErrHasSnapshots is for a disk that would be deleted without its snapshots.
	ErrHasSnapshots = catalog.ErrHasSnapshots
	// ErrTooMany is for more than MaxNames.
	ErrTooMany = catalog.ErrTooMany
)

// pauseTries is how often a change steps back for another checkpoint, before it
// has its disks wait for that too.
const pauseTries = 3

// administer runs do as the one call that uses or changes the catalog's entries.
func (v *Volume) administer(do func() error) error {
	if err := v.enter(); err != nil {
		return err
	}
	defer v.leave()
	v.adminMu.Lock()
	defer v.adminMu.Unlock()
	return do()
}

// reshape is administer for a change that replaces a tree, which a forecast may be comparing.
func (v *Volume) reshape(do func() error) error {
	if err := v.enter(); err != nil {
		return err
	}
	defer v.leave()
	v.forecastMu.Lock()
	defer v.forecastMu.Unlock()
	v.adminMu.Lock()
	defer v.adminMu.Unlock()
	return do()
}

// alteration is a change to the catalog that has been checked.
type alteration struct {
	// entries is how many it adds. Unless it also frees data, a full volume may refuse them.
	entries int
	frees   bool
	// frozen are the disks whose content it keeps. Their writes pause for the cut.
	frozen []*catalog.Entry
	// replaced are the disks whose content it ends. All their requests wait for the commit.
	replaced []*catalog.Entry
	// check, unless it is nil, may refuse the change once those disks stand still.
	check func() error
	// apply makes the change, as a part of the checkpoint gen.
	apply func(gen mapping.Generation)
}

// alter makes a change and the checkpoint that holds it, so a crash leaves it
// done or not done. The caller holds adminMu, and so nobody can open a new
// name before it is durable.
func (v *Volume) alter(a alteration) error {
	// 1. Set aside the blocks for the new records, so that the cut cannot lack any.
	if v.opts.ReadOnly {
		return errReadOnly
	}
	if err := v.admitEntries(a.entries, !a.frees); err != nil {
		return err
	}

	// 2. Wait for the requests under way, and hold back new ones. A write that has
	// found a block to be its disk's own must not land in it once it is shared.
	frozen, replaced := v.pause(a.frozen, a.replaced)
	defer v.checkpointMu.Unlock()
	defer replaced.resume()
	if a.check != nil {
		if err := a.check(); err != nil {
			frozen.resume()
			return err
		}
	}
	defer v.findDefault()

	// 3. Change the catalog and cut. From here on the frozen disks write to new
	// blocks. If the commit never comes, recovery finds those writes in the log,
	// and applies them to the disks as they were.
	cp, err := v.cut(a.apply, false)
	for _, p := range slices.Concat(frozen, replaced) {
		p.disk.refresh()
	}
	frozen.resume()
	if err != nil {
		return err
	}

	// 4. The commit syncs all data, so a snapshot has the writes that were never flushed too.
	return v.commit(cp)
}

func (v *Volume) admitEntries(entries int, optional bool) error {
	pages, err := v.catalog.PagesFor(entries)
	if err != nil || pages == 0 {
		return err
	}
	growth := store.CatalogGrowth(pages, optional)
	for {
		if err := v.store.AdmitGrowth(growth); !errors.Is(err, store.ErrNoRoom) {
			return err
		}
		if err := v.makeRoom(growth); err != nil {
			return fmt.Errorf("extend the catalog of disks: %w", err)
		}
	}
}

// paused is disks that are locked whole.
type paused []pausedDisk

type pausedDisk struct {
	disk  *diskState
	claim *claim
}

func (p paused) resume() {
	for _, held := range p {
		held.disk.ranges.unlock(held.claim)
	}
}

// lockWhole locks each of the entries once. One that was never opened has no
// requests, and can get none, as the caller holds adminMu.
func (v *Volume) lockWhole(mode lockMode, entries ...*catalog.Entry) (p paused) {
	locked := map[*diskState]bool{}
	for _, e := range entries {
		if s := v.disks[e]; s != nil && !locked[s] {
			p, locked[s] = append(p, pausedDisk{s, s.ranges.lock(wholeDisk, mode)}), true
		}
	}
	return p
}

// pause stops the writes to some disks and all requests to others, and takes
// checkpointMu. That must come second, since a write may need a checkpoint. But
// the disks should not stand still while another checkpoint is committed.
func (v *Volume) pause(writes, all []*catalog.Entry) (frozen, replaced paused) {
	for try := 0; ; try++ {
		frozen, replaced = v.lockWhole(shared, writes...), v.lockWhole(exclusive, all...)
		if v.checkpointMu.TryLock() {
			return frozen, replaced
		}
		if try == pauseTries {
			v.checkpointMu.Lock()
			return frozen, replaced
		}
		frozen.resume()
		replaced.resume()
		v.checkpointMu.Lock()
		v.checkpointMu.Unlock() //nolint:staticcheck // this only waits for the checkpoint
	}
}

// checkDetached refuses entries that a client has open.
func (v *Volume) checkDetached(entries ...*catalog.Entry) error {
	const most = 5
	for _, e := range entries {
		clients := v.clientsOf(e)
		if len(clients) == 0 {
			continue
		}
		names := slices.Compact(slices.Sorted(slices.Values(clients)))
		if len(names) > most {
			names = append(names[:most], fmt.Sprintf("%d more", len(names)-most))
		}
		return fmt.Errorf("%s %w by %s", e.FullName(), ErrAttached, strings.Join(names, ", "))
	}
	return nil
}

func (v *Volume) clientsOf(e *catalog.Entry) (clients []string) {
	if s := v.disks[e]; s != nil {
		for _, d := range s.clients {
			clients = append(clients, d.client)
		}
	}
	return clients
}
