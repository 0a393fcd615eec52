package mapping

import (
	"sync"
	"sync/atomic"
)

// TreeID tells the trees of a forest apart.
type TreeID uint32

// Root is all that a checkpoint must keep to open a tree again. The zero value
// is the empty tree.
type Root struct {
	PBN        PBN // of the root page
	Generation Generation
	Height     int
	Stats
	Sharing
}

// Stats describes a tree, with all that it shares.
type Stats struct {
	Extents int64
	Mapped  Blocks
	Pages   int64
}

// Tree is an extent map. It is safe for concurrent use.
type Tree struct {
	forest *Forest
	id     TreeID
	height atomic.Int32 // head.Height, for sizing a reservation before taking mu
	walks  walks

	// mu guards the rest, and the content of every page that the tree does not share.
	mu      sync.RWMutex
	head    Root
	changed bool // it is in forest.changed
}

// Root returns the tree's present root.
func (t *Tree) Root() Root {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.head
}

// Update lets change alter the root, between the steps of other changes. It is
// how a tree gets another base. No call of Set may be under way, unless only
// Before and Dropped change.
func (t *Tree) Update(change func(*Root)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	before := t.head.Added
	change(&t.head)
	t.height.Store(int32(t.head.Height))
	t.forest.data.Add(int64(t.head.Added.Data - before.Data))
	t.forest.pages.Add(int64(t.head.Added.Pages - before.Pages))
}

// root refers to the root page. The tree is not empty.
func (t *Tree) root() ref {
	return ref{pbn: t.head.PBN, gen: t.head.Generation, level: t.head.Height - 1, hi: MaxLBN}
}

func (t *Tree) setRoot(r ref) {
	t.head.PBN, t.head.Generation, t.head.Height = r.pbn, r.gen, r.level+1
	t.height.Store(int32(t.head.Height))
}
