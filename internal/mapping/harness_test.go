package mapping

import (
	"bytes"
	"context"
	"sync"
	"sync/atomic"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/blockcache"
	"github.com/thinbd/thinbd/internal/store"
)

// failer is what *testing.T and *rapid.T have in common.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
	Errorf(format string, args ...any)
	Cleanup(func())
}

// memStore keeps pages in memory. Like the real store it reuses a page's block
// after the next checkpoint, and it fails the test if the tree writes over a
// page that the last checkpoint needs.
type memStore struct {
	t      failer
	gen    atomic.Uint64
	onRead func(store.PBN) error

	mu      sync.Mutex // guards the rest
	pages   map[store.PBN][]byte
	born    map[store.PBN]store.Generation // of the blocks in use
	next    store.PBN
	free    []store.PBN
	retired []store.PBN
	freed   store.Blocks
	records int
	refuse  int // how many more changes Admit turns away
}

func (s *memStore) Generation() store.Generation { return store.Generation(s.gen.Load()) }

func (s *memStore) Admit() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.refuse > 0 {
		s.refuse--
		return store.ErrNoRoom
	}
	return nil
}

func (s *memStore) NewPage() store.PBN {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.next++
	p := s.next
	if last := len(s.free) - 1; last >= 0 {
		p, s.free = s.free[last], s.free[:last]
	}
	s.born[p] = s.Generation()
	return p
}

func (s *memStore) FreePage(p store.PBN) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, ok := s.born[p]; !ok {
		s.t.Errorf("page %d is freed but not in use", p)
	}
	delete(s.born, p)
	s.retired = append(s.retired, p)
}

func (s *memStore) Free(r store.Run)                 { s.freed += r.Len }
func (s *memStore) Mapped(store.Extent)              { s.records++ }
func (s *memStore) Unmapped(store.LBN, store.Blocks) { s.records++ }

func (s *memStore) Bounds() store.Run { return store.Run{PBN: 2, Len: 1 << 35} }

func (s *memStore) ReadPage(at store.PBN, page []byte) error {
	if s.onRead != nil {
		if err := s.onRead(at); err != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if copy(page, s.pages[at]) == 0 {
		return store.DamagedPage(at, "never written")
	}
	return nil
}

func (s *memStore) WritePage(at store.PBN, page []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	// A new page may be written while it is still blank, with generation 0.
	if born, gen := s.born[at], store.BlockGeneration(page); born != 0 && gen != 0 && gen != born {
		s.t.Errorf("block %d of generation %d got a page of generation %d", at, born, gen)
	}
	s.pages[at] = bytes.Clone(page)
	return nil
}

// rig is a tree on a memStore, with the smallest cache that a volume allows.
type rig struct {
	*Tree
	t      failer
	mem    *memStore
	fanout int // 0 for the real ones
}

func newRig(t failer, fanout int) *rig {
	mem := &memStore{t: t, pages: map[store.PBN][]byte{}, born: map[store.PBN]store.Generation{}}
	mem.gen.Store(1)
	r := &rig{t: t, mem: mem, fanout: fanout}
	r.Tree = r.open(store.Root{})
	return r
}

// open returns the tree under root, with a cold cache.
func (r *rig) open(root store.Root) *Tree {
	r.t.Helper()
	cache, err := blockcache.New(blockcache.Options{PageSize: backing.BlockSize, Pages: 64, Store: Pager(r.mem)})
	r.must(err)
	r.t.Cleanup(func() { r.must(cache.Close()) })
	tree, err := Open(root, cache, r.mem, func() error { return nil }, nil)
	r.must(err)
	if r.fanout > 0 {
		tree.leafFanout, tree.innerFanout = r.fanout, r.fanout
	}
	return tree
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatalf("%v", err)
	}
}

func (r *rig) set(lbn store.LBN, pbn store.PBN, n store.Blocks) {
	r.t.Helper()
	if done, err := r.Set(store.Extent{LBN: lbn, PBN: pbn, Len: n}); err != nil || done != n {
		r.t.Fatalf("Set(%d, %d, %d) = %d, %v", lbn, pbn, n, done, err)
	}
}

// cut begins a checkpoint, and returns its root and the function that commits it.
func (r *rig) cut() (root store.Root, commit func()) {
	var retired []store.PBN
	r.must(r.Freeze(func(frozen store.Root) error {
		r.mem.gen.Add(1)
		r.mem.mu.Lock()
		defer r.mem.mu.Unlock()
		root, retired, r.mem.retired = frozen, r.mem.retired, nil
		return nil
	}))
	return root, func() {
		r.must(r.cache.Flush())
		r.mem.mu.Lock()
		defer r.mem.mu.Unlock()
		r.mem.free = append(r.mem.free, retired...)
	}
}

func (r *rig) reopen() {
	root, commit := r.cut()
	commit()
	r.Tree = r.open(root)
}

// extents walks a tree, which must be sound and agree with its own counts.
func (r *rig) extents(tree *Tree) []store.Extent {
	r.t.Helper()
	var all []store.Extent
	var counted Stats
	r.must(tree.Walk(context.Background(), Visitor{
		Page: func(store.PBN, store.LBN, store.LBN) { counted.Pages++ },
		Extent: func(e store.Extent) {
			all = append(all, e)
			counted.Extents++
			counted.Mapped += e.Len
		},
		Fault: func(err *PageError) { r.t.Fatalf("%v", err) },
	}))
	if got := tree.Stats(); got != counted {
		r.t.Fatalf("the tree reports %+v, and has %+v", got, counted)
	}
	return all
}
