package catalog

import (
	"cmp"
	"container/heap"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// The changes in this file cannot fail, so the caller checks first. It makes
// them with the forest frozen, just before the cut of the checkpoint that is to
// hold them, and with no request under way that changes a disk which they name.

// PagesFor returns how many pages of the catalog so many new entries would lie in.
func (c *Catalog) PagesFor(entries int) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	pages, reused := map[store.PageNumber]bool{}, make([]store.Slot, min(entries, len(c.vacant)))
	for i := range reused {
		reused[i] = heap.Pop(&c.vacant).(store.Slot)
	}
	for _, slot := range reused {
		pages[store.PageOf(slot)] = true
		heap.Push(&c.vacant, slot)
	}
	end := len(c.entries) + entries - len(reused)
	if end > store.MaxSlots {
		return 0, fmt.Errorf("%w: deleted ones that are still being freed fill the catalog; try again when they are gone", ErrTooMany)
	}
	for slot := len(c.entries); slot < end; slot++ {
		pages[store.PageOf(store.Slot(slot))] = true
	}
	return len(pages), nil
}

func newLabel(kind store.Kind, name string, size int64) store.Label {
	label := store.Label{Kind: kind, Name: name, Created: time.Now().UnixNano(), Size: size}
	_, _ = rand.Read(label.ID[:]) // it never fails
	return label
}

// Add makes an empty disk. It takes one new entry.
func (c *Catalog) Add(name string, size int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.enrol(c.insert(newLabel(store.Disk, name, size)), nil)
}

// Snapshot freezes a disk as it is in the checkpoint gen. It takes one new entry.
func (c *Catalog) Snapshot(n Name, gen mapping.Generation) {
	c.mu.Lock()
	defer c.mu.Unlock()
	disk := c.disks[n.Disk]
	frozen := c.detach(disk, newLabel(store.Snapshot, n.Snapshot, disk.Size), gen)
	c.enrol(frozen, disk)
	c.restart(disk, frozen)
}

// Clone makes disks that start from source. It takes a new entry for each, and
// if source is a disk, one more for the nameless snapshot that they share with it.
func (c *Catalog) Clone(source *Entry, names []Name, gen mapping.Generation) {
	c.mu.Lock()
	defer c.mu.Unlock()
	base := c.baseFor(source, gen)
	for _, n := range names {
		clone := c.insert(newLabel(store.Disk, n.Disk, base.Size))
		c.enrol(clone, nil)
		c.restart(clone, base)
	}
}

// baseFor returns what others can descend from to have source's content.
func (c *Catalog) baseFor(source *Entry, gen mapping.Generation) *Entry {
	if source.Kind != store.Disk {
		return source
	}
	base := c.detach(source, newLabel(store.Deleted, "", source.Size), gen)
	c.restart(source, base)
	return base
}

// Rollback starts a snapshot's disk from that snapshot again. It takes one new
// entry, for the state that the disk leaves behind, which is then removed.
func (c *Catalog) Rollback(snapshot *Entry, gen mapping.Generation) {
	c.mu.Lock()
	defer c.mu.Unlock()
	disk := snapshot.owner
	left := c.leaveBehind(disk, gen)
	c.restart(disk, snapshot)
	c.doom([]*Entry{left})
}

// leaveBehind returns a deleted entry with the content of a disk that is about to get another.
func (c *Catalog) leaveBehind(disk *Entry, gen mapping.Generation) *Entry {
	disk.Rollbacks++
	return c.detach(disk, newLabel(store.Deleted, "", disk.Size), gen)
}

// detach hands a disk's tree, and its place in the family, to a new entry.
func (c *Catalog) detach(disk *Entry, label store.Label, gen mapping.Generation) *Entry {
	label.Taken, label.Counted = gen, disk.Counted
	frozen, root := c.insert(label), disk.Tree.Root()
	frozen.Tree.Update(func(r *mapping.Root) { *r = root })
	c.setBase(frozen, disk.base)
	return frozen
}

// restart gives a disk the content of base, all of it shared.
func (c *Catalog) restart(disk, base *Entry) {
	root := base.Tree.Root()
	root.Sharing = mapping.Sharing{Since: base.Taken + 1, Before: root.Since}
	disk.Tree.Update(func(r *mapping.Root) { *r = root })
	disk.Size, disk.Counted = base.Size, true
	c.setBase(disk, base)
}

// Rename gives a disk another name, or a snapshot another short name.
func (c *Catalog) Rename(e *Entry, to Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	owner := e.owner
	c.strike(e)
	e.Name = cmp.Or(to.Snapshot, to.Disk)
	c.enrol(e, owner)
}

// Resize sets a disk's size.
func (c *Catalog) Resize(disk *Entry, size int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	disk.Size = size
	c.touch(disk)
}

// CheckDelete returns the entries that deleting the given names takes away. It
// refuses a disk that would leave snapshots behind, unless they are to go with it.
func (c *Catalog) CheckDelete(texts []string, withSnapshots bool) ([]*Entry, error) {
	if len(texts) == 0 {
		return nil, fmt.Errorf("%w: none is given", ErrName)
	}
	var set []*Entry
	chosen := map[*Entry]bool{}
	for _, text := range texts {
		e, err := c.Lookup(text)
		if err != nil {
			return nil, err
		}
		if !chosen[e] {
			set, chosen[e] = append(set, e), true
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range slices.Clone(set) {
		left := slices.DeleteFunc(e.snapshotsByAge(), func(s *Entry) bool { return chosen[s] })
		if len(left) > 0 && !withSnapshots {
			return nil, fmt.Errorf("disk %s %w: %d would be left, starting with %s", e.Name, ErrHasSnapshots, len(left), left[0].FullName())
		}
		set = append(set, left...)
	}
	return set, nil
}

// Delete frees the names of a set from CheckDelete, and queues the removal of
// whatever can then go.
func (c *Catalog) Delete(set []*Entry) *Job {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range set {
		c.strike(e)
		e.Kind = store.Deleted
	}
	return c.doom(set)
}
