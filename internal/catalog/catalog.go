package catalog

import (
	"cmp"
	"container/heap"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// Entry is a disk, a snapshot, or what is left of a deleted one. Its exported
// fields may be read while no change runs, except for Counted.
type Entry struct {
	store.Label
	Slot store.Slot
	Tree *mapping.Tree

	base       *Entry
	dependents dependents
	owner      *Entry            // a snapshot's disk
	snapshots  map[string]*Entry // a disk's, by their short names
}

// FullName returns DISK or DISK@NAME, or "" for a draft or a deleted entry.
func (e *Entry) FullName() string {
	if e.owner != nil {
		return e.owner.Name + "@" + e.Name
	}
	return e.Name
}

// Owner returns a snapshot's disk, or nil.
func (e *Entry) Owner() *Entry { return e.owner }

// dependents is a set of slots that can name its member only while it has one,
// which is all that a removal needs, and takes no memory for each.
type dependents struct {
	count int
	xor   store.Slot // of all the members
}

func (d *dependents) add(s store.Slot)    { d.count, d.xor = d.count+1, d.xor^s }
func (d *dependents) remove(s store.Slot) { d.count, d.xor = d.count-1, d.xor^s }

// sole returns the only member, or NoSlot if there are none or several.
func (d dependents) sole() store.Slot {
	if d.count != 1 {
		return store.NoSlot
	}
	return d.xor
}

// Catalog is the entries of a volume.
type Catalog struct {
	forest    *mapping.Forest
	freed     atomic.Int64 // blocks of data, by removals
	halfFreed atomic.Bool

	// mu guards the rest, and every entry. It comes after the forest's Freeze
	// and before a tree's lock, and is never held across I/O.
	mu        sync.Mutex
	entries   []*Entry // by slot; nil where vacant
	vacant    slotHeap // below len(entries)
	disks     map[string]*Entry
	snapshots int
	doomed    []removal // in the order in which they go
	removing  int       // how many of those are entries
	dirty     map[store.PageNumber]bool
	grown     bool // an entry has been added since the last cut
	leaky     bool
}

// slotHeap hands out the lowest slot first, which keeps the catalog's pages few.
type slotHeap []store.Slot

func (h slotHeap) Len() int           { return len(h) }
func (h slotHeap) Less(i, j int) bool { return h[i] < h[j] }
func (h slotHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *slotHeap) Push(s any)        { *h = append(*h, s.(store.Slot)) }

func (h *slotHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

// At returns the entry in a slot, or nil.
func (c *Catalog) At(slot store.Slot) *Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.at(slot)
}

func (c *Catalog) at(slot store.Slot) *Entry {
	if int(slot) >= len(c.entries) {
		return nil
	}
	return c.entries[slot]
}

func slotOf(e *Entry) store.Slot {
	if e == nil {
		return store.NoSlot
	}
	return e.Slot
}

func (c *Catalog) touch(e *Entry) { c.dirty[store.PageOf(e.Slot)] = true }

// insert gives a new entry a slot, and an empty tree.
func (c *Catalog) insert(label store.Label) *Entry {
	e := &Entry{Label: label, Slot: store.Slot(len(c.entries))}
	if len(c.vacant) > 0 {
		e.Slot = heap.Pop(&c.vacant).(store.Slot)
	} else {
		c.entries = append(c.entries, nil)
	}
	e.Tree, _ = c.forest.Open(e.Slot, mapping.Root{}) // the empty tree is always sound
	c.entries[e.Slot], c.grown = e, true
	c.touch(e)
	return e
}

// setBase moves e in the family. The base may be nil.
func (c *Catalog) setBase(e, base *Entry) {
	if e.base != nil {
		e.base.dependents.remove(e.Slot)
	}
	if e.base = base; base != nil {
		base.dependents.add(e.Slot)
	}
	c.touch(e)
}

// Counts says how many entries there are.
type Counts struct {
	Disks, Snapshots int
	Removing         int            // deleted entries that are being freed, or wait their turn
	Freed            mapping.Blocks // of data, by removals since the volume was opened
}

// Counts returns a snapshot of the catalog's counts.
func (c *Catalog) Counts() Counts {
	c.mu.Lock()
	defer c.mu.Unlock()
	return Counts{len(c.disks), c.snapshots, c.removing, mapping.Blocks(c.freed.Load())}
}

// Named returns the disks by name, each followed by its snapshots, oldest first.
func (c *Catalog) Named() []*Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	all := make([]*Entry, 0, len(c.disks)+c.snapshots)
	for _, name := range slices.Sorted(maps.Keys(c.disks)) {
		disk := c.disks[name]
		all = append(append(all, disk), disk.snapshotsByAge()...)
	}
	return all
}

func (e *Entry) snapshotsByAge() []*Entry {
	return slices.SortedFunc(maps.Values(e.snapshots), func(a, b *Entry) int {
		return cmp.Or(cmp.Compare(a.Taken, b.Taken), cmp.Compare(a.Created, b.Created), cmp.Compare(a.Slot, b.Slot))
	})
}

// Origins returns the nearest snapshot that each entry descends from, or nil.
func (c *Catalog) Origins(entries []*Entry) []*Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	origins, known := make([]*Entry, len(entries)), map[*Entry]*Entry{} // of the deleted, so that each is passed once
	for i, e := range entries {
		var passed []*Entry
		origin := e.base
		for origin != nil && origin.Kind == store.Deleted {
			next, ok := known[origin]
			if !ok {
				passed, next = append(passed, origin), origin.base
			}
			origin = next
		}
		for _, deleted := range passed {
			known[deleted] = origin
		}
		origins[i] = origin
	}
	return origins
}

// Related reports whether two entries descend from the same one, or one from the other.
func (c *Catalog) Related(a, b *Entry) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return a.ancestor() == b.ancestor()
}

func (e *Entry) ancestor() *Entry {
	for e.base != nil {
		e = e.base
	}
	return e
}

// Save passes cut the state for a checkpoint. The forest is frozen.
func (c *Catalog) Save(trees mapping.Cut, cut func(store.State) error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, slot := range trees.Changed {
		c.dirty[store.PageOf(slot)] = true
	}
	state := store.State{Changed: slices.Collect(maps.Keys(c.dirty)), Page: c.page, Grown: c.grown, LastPageID: trees.LastPageID, Leaky: c.leaky}
	if err := cut(state); err != nil {
		return err
	}
	c.dirty, c.grown = map[store.PageNumber]bool{}, false
	return nil
}

func (c *Catalog) page(number store.PageNumber) (page *store.CatalogPage) {
	for i := range store.Slot(store.RecordsPerPage) {
		e := c.at(number.First() + i)
		if e == nil {
			continue
		}
		if page == nil {
			page = new(store.CatalogPage)
		}
		page[i] = store.Record{Label: e.Label, Base: slotOf(e.base), Owner: slotOf(e.owner), Root: e.Tree.Root()}
	}
	return page
}
