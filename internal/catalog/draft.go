package catalog

import (
	"cmp"
	"slices"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// A draft is a disk with no name. It is filled out of everyone's sight, and
// then published or deleted in one step. The next open deletes those that a
// crash has left. Draft and Publish are changes like those in change.go.

// Draft makes a draft that starts from source, which may be nil, and is no smaller
// than size. It takes new entries as Clone does.
func (c *Catalog) Draft(source *Entry, size int64, gen mapping.Generation) *Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	draft := c.insert(newLabel(store.Disk, "", size))
	if source != nil {
		c.restart(draft, c.baseFor(source, gen))
		draft.Size = max(draft.Size, size)
	}
	return draft
}

// Drafts returns them all.
func (c *Catalog) Drafts() []*Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.entries), func(e *Entry) bool { return e == nil || !e.IsDraft() })
}

// Publication is what a draft becomes.
type Publication struct {
	// Name is of the disk that takes its content, and of the snapshot that it becomes, if any.
	Name
	// Size may be less than the draft's, if the rest is a hole.
	Size int64
	// ID and Created are the snapshot's. Where they are zero, it keeps the draft's.
	ID      [16]byte
	Created int64
}

// Publish freezes a draft, and starts a disk from it: a new one, or as a rollback
// would. It takes one new entry.
func (c *Catalog) Publish(draft *Entry, p Publication, gen mapping.Generation) *Job {
	c.mu.Lock()
	defer c.mu.Unlock()
	var deleted []*Entry
	disk := c.disks[p.Disk]
	if disk == nil {
		disk = c.insert(newLabel(store.Disk, p.Disk, p.Size))
		c.enrol(disk, nil)
	} else {
		deleted = append(deleted, c.leaveBehind(disk, gen))
	}
	draft.Kind, draft.Size, draft.Taken = store.Deleted, p.Size, gen
	if p.Snapshot == "" {
		deleted = append(deleted, draft)
	} else {
		draft.Kind, draft.Name = store.Snapshot, p.Snapshot
		draft.ID, draft.Created = cmp.Or(p.ID, draft.ID), cmp.Or(p.Created, draft.Created)
		c.enrol(draft, disk)
	}
	c.touch(draft)
	c.restart(disk, draft)
	return c.doom(deleted)
}
