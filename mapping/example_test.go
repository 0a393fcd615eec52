package mapping_test

import (
	"bytes"
	"fmt"
	"log"
	"sync"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/blockcache"
	"github.com/thinbd/thinbd/mapping"
)

// memory is the least that a tree needs. It makes no checkpoints, keeps no log,
// and never uses a block twice.
type memory struct {
	last  mapping.PBN
	mu    sync.Mutex // guards pages, which the cache reads and writes outside the tree's lock
	pages map[mapping.PBN][]byte
}

func (*memory) Generation() mapping.Generation     { return 1 }
func (*memory) Admit(mapping.Change) error         { return nil }
func (*memory) Done(mapping.Change)                {}
func (m *memory) NewPage() mapping.PBN             { m.last++; return m.last }
func (*memory) RetirePage(mapping.PBN)             {}
func (*memory) Retire(e mapping.Extent)            { fmt.Printf("retired %+v\n", e) }
func (*memory) Log(mapping.TreeID, mapping.Extent) {}
func (*memory) Bounds() (start, end mapping.PBN)   { return 1000, 2000 }

func (m *memory) ReadPage(at mapping.PBN, page []byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	copy(page, m.pages[at])
	return nil
}

func (m *memory) WritePage(at mapping.PBN, page []byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.pages[at] = bytes.Clone(page)
	return nil
}

func Example() {
	store := &memory{pages: map[mapping.PBN][]byte{}}
	cache, err := blockcache.New(blockcache.Options{PageSize: backing.BlockSize, Pages: 64, Store: mapping.Pager(store)})
	if err != nil {
		log.Fatal(err)
	}
	tree, err := mapping.NewForest(mapping.Options{Cache: cache, Store: store}).Open(0, mapping.Root{})
	if err != nil {
		log.Fatal(err)
	}

	// Map two neighbours, which become one extent, and make a hole in it.
	for _, e := range []mapping.Extent{{LBN: 0, PBN: 1000, Len: 10}, {LBN: 10, PBN: 1010, Len: 10}, {LBN: 15, Len: 2}} {
		if _, err := tree.Set(e); err != nil {
			log.Fatal(err)
		}
	}
	for _, lbn := range []mapping.LBN{4, 15} {
		e, err := tree.Lookup(lbn, 100)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%+v, a hole: %v\n", e.Extent, e.Hole())
	}
	if err := cache.Close(); err != nil {
		log.Fatal(err)
	}
	// Output:
	// retired {LBN:15 PBN:1015 Len:2}
	// {LBN:4 PBN:1004 Len:11}, a hole: false
	// {LBN:15 PBN:0 Len:2}, a hole: true
}
