package catalog

import (
	"container/heap"
	"context"

	"github.com/thinbd/thinbd/mapping"
)

// stepBudget bounds one step of a removal, during which the heir's writes wait.
const stepBudget = 16 * pageWork

// Job is the removals that one deletion has caused.
type Job struct {
	// Done is for the caller of Step to close, once it has made the job's work durable.
	Done chan struct{}
	// Freed is how much data the job has freed. It may be read once Done is closed.
	Freed mapping.Blocks
}

func newJob() *Job { return &Job{Done: make(chan struct{})} }

// removal is a place in the queue. With no entry, it marks the end of its job.
type removal struct {
	entry *Entry
	job   *Job
}

// doom queues the removals that have become possible since the given entries
// were deleted. The caller holds c.mu.
func (c *Catalog) doom(deleted []*Entry) *Job {
	job := newJob()
	if len(deleted) > 0 {
		f := c.newForecast()
		f.skipQueue()
		f.eachRemoval(deleted, func(k *kin) {
			c.doomed = append(c.doomed, removal{k.entry, job})
			c.removing++
		})
	}
	c.doomed = append(c.doomed, removal{job: job})
	return job
}

// Barrier returns a job that ends after all that are queued.
func (c *Catalog) Barrier() *Job {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.doom(nil)
}

// HalfFreed reports whether a removal has stopped halfway. A leaf of that tree
// may then point to blocks that are free, even beyond the volume's end.
func (c *Catalog) HalfFreed() bool { return c.halfFreed.Load() }

// Next reports whether the queue has work for Step, and which heir, if any, must not change during it.
func (c *Catalog) Next() (heir *Entry, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.doomed) == 0 {
		return nil, false
	}
	if e := c.doomed[0].entry; e != nil {
		heir = c.at(e.dependents.sole())
	}
	return heir, true
}

// Step does a little of the work that Next has reported, and passes retire the
// blocks that it frees. It counts as a change, and no [Forecast] may be in use.
// It returns the job that it has ended, if any. After a fault it goes on, and
// leaves the blocks in doubt for Mend.
func (c *Catalog) Step(retire func(mapping.Extent)) (ended *Job, fault error) {
	heir, _ := c.Next()
	c.mu.Lock()
	next := c.doomed[0]
	if next.entry == nil {
		c.doomed = c.doomed[1:]
	}
	c.mu.Unlock()
	e := next.entry
	if e == nil {
		return next.job, nil
	}

	// 1. Find the next few blocks that the entry added and its heir lacks. This reads pages.
	var runs []mapping.Extent
	var freed mapping.Amount
	x := exclusive{tree: e.Tree, since: e.Tree.Root().Since, from: e.FreedBelow, others: holderOf(heir), budget: stepBudget}
	x.found = func(run mapping.Extent, isPage bool) {
		if runs = append(runs, run); isPage {
			freed.Pages++
		} else {
			freed.Data += run.Len
		}
	}
	reached, _ := x.walk(context.Background()) // only its context can fail it

	// 2. Free them and note how far that has come, with no cut in between. After
	// a crash, the removal then goes on from the last checkpoint.
	c.mu.Lock()
	defer c.mu.Unlock()
	c.halfFreed.Store(reached < mapping.MaxLBN)
	for _, run := range runs {
		retire(run)
	}
	c.advance(e, heir, reached, freed)
	c.leaky = c.leaky || x.fault != nil
	c.freed.Add(int64(freed.Data))
	next.job.Freed += freed.Data
	if reached == mapping.MaxLBN {
		c.remove(e, heir)
	}
	return nil, x.fault
}

// advance accounts for a step that has freed e's own blocks below reached. From
// the first step on, the heir counts as having added whatever is not freed yet.
func (c *Catalog) advance(e, heir *Entry, reached mapping.LBN, freed mapping.Amount) {
	e.FreedBelow = reached
	c.touch(e)
	root := e.Tree.Root()
	e.Tree.Update(func(r *mapping.Root) { r.Added = mapping.Amount{} })
	account := e
	if heir != nil {
		account, heir.Counted = heir, false
		heir.Tree.Update(func(r *mapping.Root) { r.Before, r.Below = root.Since, reached })
		c.touch(heir)
	}
	account.Tree.Update(func(r *mapping.Root) {
		r.Added.Data += root.Added.Data - freed.Data
		r.Added.Pages += root.Added.Pages - freed.Pages
	})
}

// remove takes the head of the queue, which holds nothing any more, out of the family.
func (c *Catalog) remove(e, heir *Entry) {
	if heir != nil {
		heir.Tree.Update(func(r *mapping.Root) { r.Since, r.Below = r.Before, 0 })
		c.setBase(heir, e.base)
	}
	c.setBase(e, nil)
	e.Tree.Update(func(r *mapping.Root) { *r = mapping.Root{} })
	c.entries[e.Slot] = nil
	heap.Push(&c.vacant, e.Slot)
	c.doomed, c.removing = c.doomed[1:], c.removing-1
}
