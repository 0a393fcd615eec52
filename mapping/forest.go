package mapping

import (
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/blockcache"
)

// The classes under which the cache counts hits and misses.
const (
	Leaves   blockcache.Class = 0
	Interior blockcache.Class = 1
)

// Options say how to make a [Forest].
type Options struct {
	Cache *blockcache.Cache // it must read through [Pager]
	Store Store
	// LastPageID is that of the [Cut] from which the trees are opened.
	LastPageID uint64
	// MakeRoom, if set, is called when the store has answered a change with
	// [ErrNoRoom]. The tree holds nothing meanwhile, and tries again unless it fails.
	MakeRoom func(Change) error
	// OnLeaf, if set, hears of each [LeafAccess].
	OnLeaf func(LeafAccess)
}

// Forest is the trees that share a cache and a store. It is safe for concurrent use.
type Forest struct {
	cache    *blockcache.Cache
	store    Store
	makeRoom func(Change) error
	onLeaf   func(LeafAccess)
	// fanouts are the most records in a leaf and in an interior page.
	leafFanout, innerFanout int

	data, pages atomic.Int64 // the sum of every tree's Added

	// gate is held shared by each step of a change, and exclusively by Freeze.
	// It comes before a tree's lock.
	gate sync.RWMutex

	// mu guards the rest, and the writing of a page's ID. A change takes it with
	// the gate held, so Freeze need not.
	mu         sync.Mutex
	lastPageID uint64
	changed    []*Tree // since the last Freeze
}

// leafLimiter is a Store that limits the extents in a leaf, to 8 or more. Tests
// and benchmarks use one to make a small tree behave like a large one.
type leafLimiter interface{ LeafExtents() int }

// NewForest returns a forest with no tree.
func NewForest(o Options) *Forest {
	f := &Forest{cache: o.Cache, store: o.Store, makeRoom: o.MakeRoom, onLeaf: o.OnLeaf, lastPageID: o.LastPageID}
	f.leafFanout, f.innerFanout = maxPacked, maxChildren
	if limiter, ok := o.Store.(leafLimiter); ok {
		f.leafFanout = min(f.leafFanout, max(limiter.LeafExtents(), 8))
	}
	return f
}

// Open returns the tree with the given root. The store knows it by id.
func (f *Forest) Open(id TreeID, root Root) (*Tree, error) {
	gen := f.store.Generation()
	if root.Height < 0 || root.Height > maxHeight || (root.Height == 0) != (root.PBN == 0) || root.Generation >= gen || root.Since > gen {
		return nil, fmt.Errorf("%w: a map of height %d and generation %d at block %d", backing.ErrDamaged, root.Height, root.Generation, root.PBN)
	}
	t := &Tree{forest: f, id: id}
	t.Update(func(r *Root) { *r = root })
	return t, nil
}

// Total returns the space that all the trees take, with what they share counted once.
func (f *Forest) Total() Amount { return Amount{Blocks(f.data.Load()), Blocks(f.pages.Load())} }

// Cut is what a checkpoint must know of a forest.
type Cut struct {
	Changed    []TreeID // the trees that Set has changed since the last cut
	LastPageID uint64
}

// Freeze calls cut while no tree is changing. That function advances the store's
// generation, which keeps the pages under each tree's present root as they are.
func (f *Forest) Freeze(cut func(Cut) error) error {
	f.gate.Lock()
	defer f.gate.Unlock()
	c := Cut{LastPageID: f.lastPageID}
	for _, t := range f.changed {
		c.Changed = append(c.Changed, t.id)
	}
	if err := cut(c); err != nil {
		return err
	}
	for _, t := range f.changed {
		t.changed = false
	}
	f.changed = nil
	return nil
}

// noteChange puts t in the next cut. The caller holds the gate and t.mu.
func (f *Forest) noteChange(t *Tree) {
	if t.changed {
		return
	}
	t.changed = true
	f.mu.Lock()
	defer f.mu.Unlock()
	f.changed = append(f.changed, t)
}

// fanout returns how many records a page can have, as it is laid out.
func (f *Forest) fanout(n node) int {
	if n.isLeaf() {
		l := n.leaf()
		return min(l.room(), f.leafFanout)
	}
	return f.innerFanout
}
