package volume

import (
	"fmt"

	"github.com/thinbd/thinbd/internal/catalog"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// Add makes an empty disk of size bytes, from 4096 to MaxSize.
//
// Like every change to the disks and snapshots, it is durable when it returns,
// and a crash leaves it done or not done.
func (v *Volume) Add(name string, size int64) error {
	return v.administer(func() error {
		if _, err := v.catalog.CheckNew(store.Disk, []string{name}); err != nil {
			return err
		}
		if size < blockSize || size > MaxSize {
			return fmt.Errorf("%w: %d bytes is not between 4 KiB and 1 PiB", ErrDiskSize, size)
		}
		return v.alter(alteration{entries: 1, apply: func(mapping.Generation) { v.catalog.Add(name, size) }})
	})
}

// Snapshot takes the snapshots DISK@NAME, all at one instant. Each has every
// change that had returned before the call, flushed or not. It copies no data,
// and the disks' writes pause only for work in memory.
func (v *Volume) Snapshot(names ...string) error {
	return v.administer(func() error {
		snapshots, err := v.catalog.CheckNew(store.Snapshot, names)
		if err != nil {
			return err
		}
		disks := make([]*catalog.Entry, len(snapshots))
		for i, n := range snapshots {
			if disks[i], err = v.catalog.Find(catalog.Name{Disk: n.Disk}); err != nil {
				return err
			}
		}
		return v.alter(alteration{entries: len(snapshots), frozen: disks, apply: func(gen mapping.Generation) {
			for _, n := range snapshots {
				v.catalog.Snapshot(n, gen)
			}
		}})
	})
}

// Clone makes disks that start with the content of source, which is a snapshot,
// or a disk as [Volume.Snapshot] would take it. It copies no data.
func (v *Volume) Clone(source string, names ...string) error {
	return v.administer(func() error {
		from, err := v.catalog.Lookup(source)
		if err != nil {
			return err
		}
		clones, err := v.catalog.CheckNew(store.Disk, names)
		if err != nil {
			return err
		}
		a := alteration{entries: len(clones), apply: func(gen mapping.Generation) { v.catalog.Clone(from, clones, gen) }}
		if from.Kind == store.Disk {
			a.entries, a.frozen = a.entries+1, []*catalog.Entry{from}
		}
		return v.alter(a)
	})
}

// Rollback gives a disk the content and size of its snapshot DISK@NAME again,
// and keeps all its snapshots. What only the disk held is freed afterwards; see
// [Volume.FinishDeletes].
func (v *Volume) Rollback(snapshot string) error {
	return v.reshape(func() error {
		to, err := v.catalog.LookupAs(store.Snapshot, snapshot)
		if err != nil {
			return err
		}
		if err := v.checkDetached(to.Owner()); err != nil {
			return err
		}
		defer v.wakeReaper()
		return v.alter(alteration{entries: 1, frees: true, replaced: []*catalog.Entry{to.Owner()}, apply: func(gen mapping.Generation) {
			v.catalog.Rollback(to, gen)
		}})
	})
}

// Rename renames a disk, and its snapshots with it, or DISK@OLD to DISK@NEW.
func (v *Volume) Rename(from, to string) error {
	return v.administer(func() error {
		e, err := v.catalog.Lookup(from)
		if err != nil {
			return err
		}
		name, err := catalog.ParseAs(e.Kind, to)
		if err != nil {
			return err
		}
		if disk := e.Owner(); disk != nil && disk.Name != name.Disk {
			return fmt.Errorf("%w %q: a snapshot stays with its disk, so its name must start with %s@", ErrName, to, disk.Name)
		}
		if err := v.catalog.CheckUnused(name); err != nil {
			return err
		}
		affected := []*catalog.Entry{e}
		for other := range v.disks {
			if other.Owner() == e {
				affected = append(affected, other)
			}
		}
		if err := v.checkDetached(affected...); err != nil {
			return err
		}
		return v.alter(alteration{apply: func(mapping.Generation) { v.catalog.Rename(e, name) }})
	})
}
