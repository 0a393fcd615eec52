package catalog

import (
	"fmt"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// Load opens the tree of each record, which reads no page. If the store has lost
// records, it leaves out the snapshots of lost disks, and nothing may be changed.
func Load(forest *mapping.Forest, records []store.Record, found store.Findings) (*Catalog, error) {
	c := &Catalog{
		forest: forest, entries: make([]*Entry, len(records)), disks: map[string]*Entry{},
		dirty: map[store.PageNumber]bool{}, leaky: found.Leaky,
	}
	for i := range records {
		r, slot := &records[i], store.Slot(i)
		if r.Kind == store.Vacant {
			c.vacant = append(c.vacant, slot) // ascending, so it is a heap
			continue
		}
		tree, err := forest.Open(slot, r.Root)
		if err != nil {
			return nil, fmt.Errorf("record %d of the catalog: %w", slot, err)
		}
		c.entries[slot] = &Entry{Label: r.Label, Slot: slot, Tree: tree}
	}
	for slot, e := range c.entries {
		if e == nil {
			continue
		}
		if why := c.link(e, &records[slot], found.CatalogErr != nil); why != "" {
			return nil, impossible(e, why)
		}
	}
	clear(c.dirty)
	if e := c.findCycle(); e != nil {
		return nil, impossible(e, "it descends from itself")
	}
	return c, c.resumeRemovals()
}

func impossible(e *Entry, why string) error {
	return fmt.Errorf("%w: record %d of the catalog: %s", backing.ErrDamaged, e.Slot, why)
}

// link puts e in the family and under its name. It says what is wrong with its record, or returns "".
func (c *Catalog) link(e *Entry, r *store.Record, lossy bool) string {
	base, owner := c.at(r.Base), c.at(r.Owner)
	var since mapping.Generation
	if base != nil {
		since = base.Taken + 1
	}
	switch {
	case base == nil && r.Base != store.NoSlot && lossy:
	case slotOf(base) != r.Base || base != nil && base.Kind == store.Disk || r.Root.Since != since:
		return fmt.Sprintf("it cannot descend from record %d", r.Base)
	case base != nil:
		c.setBase(e, base)
		e.Tree.Update(func(root *mapping.Root) { root.Below = base.FreedBelow })
	}

	if e.Kind == store.Deleted || e.Kind == store.Snapshot && owner == nil && lossy {
		e.Kind, e.Name = store.Deleted, ""
		return ""
	}
	switch {
	case e.IsDraft():
	case checkPart(e.Name) != "":
		return fmt.Sprintf("it has the name %q", e.Name)
	case e.Kind == store.Disk && c.disks[e.Name] == nil:
		c.enrol(e, nil)
	case e.Kind == store.Snapshot && owner != nil && owner.Kind == store.Disk && !owner.IsDraft() && owner.snapshots[e.Name] == nil:
		c.enrol(e, owner)
	default:
		return fmt.Sprintf("its name %q is taken, or it is a snapshot of no disk", e.Name)
	}
	return ""
}

// findCycle returns an entry that descends from itself, or nil.
func (c *Catalog) findCycle() *Entry {
	climbs := make([]int, len(c.entries)) // the first to pass each entry, from 1
	for i, e := range c.entries {
		for ; e != nil && climbs[e.Slot] == 0; e = e.base {
			climbs[e.Slot] = i + 1
		}
		if e != nil && climbs[e.Slot] == i+1 {
			return e
		}
	}
	return nil
}

// resumeRemovals dooms the deleted entries that can go, after the one that had begun to.
func (c *Catalog) resumeRemovals() error {
	var deleted []*Entry
	for _, e := range c.entries {
		switch {
		case e == nil || e.Kind != store.Deleted:
		case e.FreedBelow == 0:
			deleted = append(deleted, e)
		case len(c.doomed) > 0 || e.dependents.count > 1:
			return impossible(e, "it has been freed in part, out of turn")
		default:
			c.doomed, c.removing = []removal{{entry: e, job: newJob()}}, 1
			c.halfFreed.Store(true)
		}
	}
	if len(deleted)+len(c.doomed) > 0 {
		c.doom(deleted)
	}
	return nil
}
