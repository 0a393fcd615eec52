package mapping

import (
	"bytes"
	"sync"
	"sync/atomic"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/blockcache"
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
	onRead func(PBN) error

	mu      sync.Mutex // guards the rest
	pages   map[PBN][]byte
	born    map[PBN]Generation // of the blocks in use
	next    PBN
	free    []PBN
	retired []PBN
	freed   Blocks
	records int
	refuse  int // how many more changes Admit turns away
}

func (s *memStore) Generation() Generation { return Generation(s.gen.Load()) }

func (s *memStore) Admit(Change) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.refuse > 0 {
		s.refuse--
		return ErrNoRoom
	}
	return nil
}

func (s *memStore) Done(Change) {}

func (s *memStore) NewPage() PBN {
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

func (s *memStore) RetirePage(p PBN) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, ok := s.born[p]; !ok {
		s.t.Errorf("page %d is freed but not in use", p)
	}
	delete(s.born, p)
	s.retired = append(s.retired, p)
}

func (s *memStore) Retire(e Extent)          { s.freed += e.Len }
func (s *memStore) Log(TreeID, Extent)       { s.records++ }
func (s *memStore) Bounds() (start, end PBN) { return 2, 1 << 35 }

func (s *memStore) ReadPage(at PBN, page []byte) error {
	if s.onRead != nil {
		if err := s.onRead(at); err != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if copy(page, s.pages[at]) == 0 {
		return damaged(at, "never written")
	}
	return nil
}

func (s *memStore) WritePage(at PBN, page []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	// A new page may be written while it is still blank, with generation 0.
	if born, gen := s.born[at], node(page).generation(); born != 0 && gen != 0 && gen != born {
		s.t.Errorf("block %d of generation %d got a page of generation %d", at, born, gen)
	}
	s.pages[at] = bytes.Clone(page)
	return nil
}

// rig is a tree on a memStore, with the smallest cache that a volume allows.
type rig struct {
	*Tree
	t          failer
	mem        *memStore
	lastPageID uint64 // at the last cut
	fanout     int    // 0 for the real ones
}

func newRig(t failer, fanout int) *rig {
	mem := &memStore{t: t, pages: map[PBN][]byte{}, born: map[PBN]Generation{}}
	mem.gen.Store(1)
	r := &rig{t: t, mem: mem, fanout: fanout}
	r.Tree = r.open(Root{})
	return r
}

// open returns the tree under root, with a cold cache.
func (r *rig) open(root Root) *Tree {
	r.t.Helper()
	cache, err := blockcache.New(blockcache.Options{PageSize: backing.BlockSize, Pages: 64, Store: Pager(r.mem)})
	r.must(err)
	r.t.Cleanup(func() { r.must(cache.Close()) })
	forest := NewForest(Options{Cache: cache, Store: r.mem, LastPageID: r.lastPageID, MakeRoom: func(Change) error { return nil }})
	if r.fanout > 0 {
		forest.leafFanout, forest.innerFanout = r.fanout, r.fanout
	}
	tree, err := forest.Open(0, root)
	r.must(err)
	return tree
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatalf("%v", err)
	}
}

func (r *rig) set(lbn LBN, pbn PBN, n Blocks) {
	r.t.Helper()
	if done, err := r.Set(Extent{LBN: lbn, PBN: pbn, Len: n}); err != nil || done != n {
		r.t.Fatalf("Set(%d, %d, %d) = %d, %v", lbn, pbn, n, done, err)
	}
}

// cut begins a checkpoint, and returns its root and the function that commits it.
func (r *rig) cut() (root Root, commit func()) {
	var retired []PBN
	r.must(r.forest.Freeze(func(c Cut) error {
		r.mem.gen.Add(1)
		r.mem.mu.Lock()
		defer r.mem.mu.Unlock()
		r.lastPageID, root, retired, r.mem.retired = c.LastPageID, r.Root(), r.mem.retired, nil
		return nil
	}))
	return root, func() {
		r.must(r.forest.cache.Flush())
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
func (r *rig) extents(tree *Tree) []Extent {
	r.t.Helper()
	var all []Extent
	var counted Stats
	r.must(tree.Walk(Visitor{
		Enter: func(Page) error { return nil },
		Leave: func(Page) { counted.Pages++ },
		Extent: func(e Mapping) error {
			all = append(all, e.Extent)
			counted.Extents++
			counted.Mapped += e.Len
			return nil
		},
		Fault: func(err *PageError) { r.t.Fatalf("%v", err) },
	}))
	if got := tree.Root().Stats; got != counted {
		r.t.Fatalf("the tree reports %+v, and has %+v", got, counted)
	}
	return all
}
