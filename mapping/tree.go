// Package mapping is the extent map of a volume: a copy-on-write B+ tree from
// LBN to PBN, whose every page is reached through a [blockcache.Cache]. It does
// no I/O of its own: [Pages] keeps its pages, and a [Store] gives it blocks for
// them and logs its changes.
//
// A page belongs to a generation. Pages of the present one are changed in
// place. Any other belongs to a checkpoint, so its first change moves it to a
// new block, and its ancestors with it. The cache may therefore write any
// dirty page at any time.
//
// One lock guards the tree, and is held only for work in memory. An operation
// that needs a page read, a page written or room in the store lets go of the
// lock, waits, and starts again from the root with its pages still pinned.
// Each split, merge or edit is a step of its own that leaves a valid tree.
package mapping

import (
	"encoding/binary"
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

// Root is all that a checkpoint must keep to open a tree again. The zero value
// is the empty tree.
type Root [64]byte

// Stats describes a tree.
type Stats struct {
	Extents int64
	Mapped  Blocks
	Pages   int64
}

// header is a Root, field for field.
type header struct {
	PBN        PBN
	Generation Generation
	Height     uint64
	Stats
	LastPageID uint64
}

// Tree is an extent map. It is safe for concurrent use.
type Tree struct {
	cache    *blockcache.Cache
	store    Store
	makeRoom func() error     // may be nil
	onLeaf   func(LeafAccess) // may be nil
	// fanouts are the most records in a leaf and in an interior page.
	leafFanout, innerFanout int

	// mu guards head and the content of every page.
	mu     sync.RWMutex
	head   header
	height atomic.Int32 // head.Height, for sizing a reservation before taking mu
}

// Open returns the tree with the given root. The cache must read through
// [Pager]. When the store answers a change with [ErrNoRoom], the tree calls
// makeRoom, holding nothing, and tries again unless that fails. It tells onLeaf
// of each [LeafAccess]. Either function may be nil.
func Open(root Root, cache *blockcache.Cache, s Store, makeRoom func() error, onLeaf func(LeafAccess)) (*Tree, error) {
	t := &Tree{cache: cache, store: s, makeRoom: makeRoom, onLeaf: onLeaf, leafFanout: maxExtents, innerFanout: maxChildren}
	if _, err := binary.Decode(root[:], le, &t.head); err != nil {
		return nil, err
	}
	if t.head.Height > maxHeight || (t.head.Height == 0) != (t.head.PBN == 0) || t.head.Generation >= s.Generation() {
		return nil, fmt.Errorf("%w: the superblock has a map of height %d and generation %d at block %d",
			backing.ErrDamaged, t.head.Height, t.head.Generation, t.head.PBN)
	}
	t.height.Store(int32(t.head.Height))
	return t, nil
}

// Stats returns a snapshot of the tree's size.
func (t *Tree) Stats() Stats {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.head.Stats
}

// Freeze calls cut with the tree's root, between changes. Cut advances the
// store's generation, which keeps the pages under that root as they are.
func (t *Tree) Freeze(cut func(Root) error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	var root Root
	if _, err := binary.Encode(root[:], le, &t.head); err != nil {
		return err
	}
	return cut(root)
}

// root refers to the root page. The tree is not empty.
func (t *Tree) root() ref {
	return ref{pbn: t.head.PBN, gen: t.head.Generation, level: int(t.head.Height) - 1, hi: MaxLBN}
}

func (t *Tree) setRoot(r ref) {
	t.head.PBN, t.head.Generation, t.head.Height = r.pbn, r.gen, uint64(r.level+1)
	t.height.Store(int32(t.head.Height))
}

func (t *Tree) fanout(n node) int {
	if n.isLeaf() {
		return t.leafFanout
	}
	return t.innerFanout
}
