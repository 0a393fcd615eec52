// Package advice predicts a running cache's miss ratio at other sizes, by
// feeding the map's leaf accesses, or the reads of data blocks, to miniature simulations of it.
// docs/advice.md gives the method and its measured accuracy.
package advice

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/volume"
)

const (
	pageSize = backing.BlockSize
	minPages = volume.MinCacheSize / pageSize

	// The curve has a point at each power of two up to reach, on either side of the cache's size.
	reach = 8
	// maxModels leaves room for one curve to warm up beside another.
	maxModels = 14

	// The advice describes a window of the latest accesses. That of a large cache
	// is longer, so that its sparse samples still have enough in them.
	minWindow     = 1 << 18
	windowPerPage = 32
)

// Advisor simulates one cache. Its methods are safe for concurrent use.
type Advisor struct {
	inbox    *inbox
	maxPages int64
	stop     chan struct{}
	worker   sync.WaitGroup

	mu     sync.Mutex // guards the rest; requests never take it
	pages  int64      // the cache's size
	models []*model   // in rising order of size
	seen   uint64     // accesses simulated
	unpaid uint64     // accesses that the budget did not allow
	budget budget
}

// Start starts an advisor for a cache of size bytes that may grow to limit.
func Start(size, limit int64) (*Advisor, error) {
	a := &Advisor{inbox: newInbox(), maxPages: limit / pageSize, stop: make(chan struct{})}
	a.budget = budget{credit: maxCredit, asOf: time.Now()}
	if err := a.Resize(size); err != nil {
		return nil, err
	}
	a.worker.Go(a.work)
	return a, nil
}

// Close frees the simulations. After it the advisor has no advice.
func (a *Advisor) Close() {
	close(a.stop)
	a.worker.Wait()
	a.mu.Lock()
	defer a.mu.Unlock()
	a.retire(func(*model) bool { return true })
}

// Observe queues an access for the simulations, and never waits for them.
func (a *Advisor) Observe(leaf volume.LeafAccess) { a.inbox.put(access{leaf.Page, leaf.Parent}) }

// ObserveBlocks is Observe for a data cache, which has read a run of blocks.
func (a *Advisor) ObserveBlocks(first uint64, blocks int) { a.inbox.putRun(first, blocks) }

// work has no timer, so it costs an idle server nothing.
func (a *Advisor) work() {
	for {
		select {
		case <-a.inbox.filled:
			a.mu.Lock()
			a.catchUp()
			a.mu.Unlock()
		case <-a.stop:
			return
		}
	}
}

// catchUp simulates or skips the accesses that are waiting. a.mu is held.
func (a *Advisor) catchUp() {
	if waiting := a.inbox.take(); a.budget.allows(time.Now()) {
		a.budget.charge(func() { a.simulate(waiting) })
	} else {
		a.unpaid += uint64(len(waiting))
	}
}

func (a *Advisor) simulate(waiting []access) {
	epochLength := uint64(max(minWindow, windowPerPage*a.pages) / epochs)
	for batch := range slices.Chunk(waiting, batchSize) {
		accesses := uint64(len(batch))
		batch = withoutIdleRepeats(batch)
		for _, m := range a.models {
			m.run(batch, accesses, epochLength)
		}
		a.seen += accesses
	}
	if !slices.ContainsFunc(a.models, func(m *model) bool { return !m.former && !m.warm(m.pages) }) {
		a.retire(func(m *model) bool { return m.former })
	}
}

// withoutIdleRepeats cuts each run of one access to two, in place. The first may
// miss and the second may set Ref; the rest are hits that change nothing.
func withoutIdleRepeats(batch []access) []access {
	kept := batch[:0]
	for _, next := range batch {
		if n := len(kept); n < 2 || next != kept[n-1] || next != kept[n-2] {
			kept = append(kept, next)
		}
	}
	return kept
}

// Resize centres the curve on a new size of the cache. Simulations of sizes that
// are still wanted go on, and others in range stay until the new ones are warm.
// After an error the curve lacks some points.
func (a *Advisor) Resize(size int64) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.catchUp()
	a.pages = size / pageSize
	sizes := curveSizes(a.pages, a.maxPages)

	for _, m := range a.models {
		m.former = true
	}
	var missing []int64
	for _, pages := range sizes {
		if i := slices.IndexFunc(a.models, func(m *model) bool { return m.former && m.standsFor(pages) }); i >= 0 {
			a.models[i].pages, a.models[i].former = pages, false
		} else {
			missing = append(missing, pages)
		}
	}
	room := maxModels - len(sizes)
	a.retire(func(m *model) bool {
		if !m.former {
			return false
		}
		if room == 0 || m.age < minAccesses || m.pages < sizes[0] || m.pages > sizes[len(sizes)-1] || slices.Contains(sizes, m.pages) {
			return true
		}
		room--
		return false
	})

	var errs []error
	for _, pages := range missing {
		if m, err := newModel(pages); err != nil {
			errs = append(errs, err)
		} else {
			a.models = append(a.models, m)
		}
	}
	slices.SortFunc(a.models, func(x, y *model) int { return cmp.Compare(x.pages, y.pages) })
	return errors.Join(errs...)
}

// curveSizes returns the sizes to simulate, each of which the cache can be given.
func curveSizes(pages, maxPages int64) []int64 {
	var sizes []int64
	for factor := int64(1); factor <= reach*reach; factor *= 2 {
		sizes = append(sizes, min(max(pages*factor/reach, minPages), maxPages))
	}
	return slices.Compact(sizes)
}

// retire frees the chosen models. a.mu is held.
func (a *Advisor) retire(chosen func(*model) bool) {
	kept := a.models[:0]
	for _, m := range a.models {
		if chosen(m) {
			m.close()
		} else {
			kept = append(kept, m)
		}
	}
	a.models = kept
}
