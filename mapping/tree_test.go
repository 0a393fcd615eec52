package mapping

import (
	"errors"
	"testing"

	"github.com/thinbd/thinbd/backing"
)

// scatter maps every other block of the first 2n, so that nothing coalesces.
func (r *rig) scatter(n int) {
	for i := range LBN(n) {
		r.set(2*i, PBN(100+i), 1)
	}
}

// leafOf returns the block and range of the leaf that covers lbn.
func (r *rig) leafOf(lbn LBN) ref {
	o := op{Tree: r.Tree}
	defer o.finish()
	r.must(o.run(func() error { return o.descend(lbn) }))
	return o.path[0].ref
}

func TestNeighboursCoalesce(t *testing.T) {
	r := newRig(t, 0)
	r.set(10, 110, 5)
	r.set(20, 120, 5)
	r.set(15, 115, 5)
	r.set(25, 999, 1)
	got := r.extents(r.Tree)
	if len(got) != 2 || got[0] != (Extent{LBN: 10, PBN: 110, Len: 15}) {
		t.Errorf("extents are %+v", got)
	}
}

func TestRefusedChanges(t *testing.T) {
	r := newRig(t, 0)
	for _, e := range []Extent{{LBN: MaxLBN, PBN: 5, Len: 1}, {LBN: 1, Len: ^Blocks(0)}, {LBN: ^LBN(0), Len: 2}} {
		if _, err := r.Set(e); err == nil {
			t.Errorf("took %+v", e)
		}
	}
	r.forest.makeRoom, r.mem.refuse = nil, 1
	if _, err := r.Set(Extent{PBN: 5, Len: 1}); !errors.Is(err, ErrNoRoom) {
		t.Errorf("with no way to make room: %v", err)
	}
}

func TestExtentLongerThanARecordHolds(t *testing.T) {
	r := newRig(t, 0)
	r.set(0, 100, maxExtentLen+10)
	got := r.extents(r.Tree)
	if len(got) != 2 || got[0].Len != maxExtentLen || got[1].Len != 10 {
		t.Errorf("extents are %+v", got)
	}
}

func TestAscendingInsertsFillLeaves(t *testing.T) {
	r := newRig(t, 0)
	r.scatter(100 * packedRoom / 3) // the offsets of a leaf take 12 and 11 bits
	if pages := r.Root().Pages; pages > 115 {
		t.Errorf("100 leaves' worth of extents take %d pages", pages)
	}
}

func TestUnmappingShrinksTheTree(t *testing.T) {
	r := newRig(t, 8)
	r.scatter(2000)
	for i := range LBN(2000) {
		if i%100 != 0 {
			r.set(2*i, 0, 1)
		}
	}
	if st := r.Root().Stats; st.Extents != 20 || st.Pages > 20 {
		t.Errorf("with 20 extents left: %+v", st)
	}
	r.set(0, 0, Blocks(MaxLBN))
	if st := r.Root().Stats; st != (Stats{}) || len(r.mem.born) != 0 {
		t.Errorf("with nothing left: %+v in %d blocks", st, len(r.mem.born))
	}
	// As for a lookup that missed the cache just before.
	if e, err := r.lookupWithReads(5, 7); e != hole(5, 7) || err != nil {
		t.Errorf("a lookup found %+v, %v", e, err)
	}
}

func TestLeavesMergeWhicheverWayATrimGoes(t *testing.T) {
	const extents = 20000
	for name, order := range map[string]func(LBN) LBN{"up": func(i LBN) LBN { return i }, "down": func(i LBN) LBN { return extents - 1 - i }} {
		r := newRig(t, 0)
		r.scatter(extents)
		for i := range LBN(extents) {
			if at := order(i); at%50 != 0 {
				r.set(2*at, 0, 1)
			}
		}
		if st := r.Root().Stats; st.Pages > 3 {
			t.Errorf("going %s: %+v", name, st)
		}
	}
}

func TestUnmappingAHoleChangesNothing(t *testing.T) {
	r := newRig(t, 8)
	r.scatter(100)
	r.reopen()
	records := r.mem.records
	r.set(1, 0, 1)
	r.set(200, 0, Blocks(MaxLBN-200))
	if dirty := r.forest.cache.Stats().Dirty; dirty != 0 || r.mem.records != records {
		t.Errorf("%d pages are dirty, and %d records were logged", dirty, r.mem.records-records)
	}
}

func TestALeafReadHoldsUpNobodyElse(t *testing.T) {
	r := newRig(t, 8)
	r.scatter(100)
	slow := r.leafOf(0).pbn
	r.reopen()
	reading, resume, done := make(chan struct{}), make(chan struct{}), make(chan error)
	r.mem.onRead = func(at PBN) error {
		if at == slow {
			close(reading)
			<-resume
		}
		return nil
	}
	go func() {
		_, err := r.Set(Extent{LBN: 1, PBN: 7, Len: 1})
		done <- err
	}()
	<-reading
	r.set(151, 8, 1)
	_, commit := r.cut()
	commit()
	close(resume)
	r.must(<-done)
	if e, err := r.Lookup(1, 1); err != nil || e.PBN != 7 {
		t.Errorf("Lookup = %+v, %v", e, err)
	}
}

func TestAMissCountsOnce(t *testing.T) {
	r := newRig(t, 8)
	r.scatter(100)
	r.reopen()
	for range 3 {
		_, err := r.Lookup(50, 1)
		r.must(err)
	}
	if st := r.forest.cache.Stats(); st.Misses[Leaves] != 1 || st.Hits[Leaves] != 2 {
		t.Errorf("three lookups made %d misses and %d hits of leaves", st.Misses[Leaves], st.Hits[Leaves])
	}
}

func TestAPageFromTheFutureIsDamage(t *testing.T) {
	r := newRig(t, 8)
	r.scatter(100)
	root, commit := r.cut()
	commit()
	top := node(r.mem.pages[r.head.PBN])
	child := top.child(r.root(), 0)
	child.gen = r.mem.Generation()
	top.setChild(0, child)
	node(r.mem.pages[child.pbn]).setGeneration(child.gen)
	if _, err := r.open(root).Lookup(0, 1); !errors.Is(err, backing.ErrDamaged) {
		t.Errorf("with a child of the present generation: %v", err)
	}
	r.mem.gen.Store(1)
	if _, err := r.forest.Open(0, root); !errors.Is(err, backing.ErrDamaged) {
		t.Errorf("with a root of the present generation: %v", err)
	}
}

func withExtents(change func([]Mapping)) func(node) {
	return func(n node) { unpacked(func(list []Mapping) { change(list); n.pack(list) }, n) }
}

func TestABadLeafCostsOnlyItsRange(t *testing.T) {
	for name, spoil := range map[string]func(node){
		"stale":        func(n node) { n.setGeneration(77) },
		"wrong level":  func(n node) { le.PutUint16(n[levelOffset:], 200) },
		"record size":  func(n node) { n[recordSizeOffset+1] = 1 },
		"wide column":  func(n node) { n[recordsOffset+7] = 57 },
		"too many":     func(n node) { n.setCount(maxPacked + 1) },
		"out of order": withExtents(func(list []Mapping) { list[1].LBN = list[0].LBN }),
		"out of range": withExtents(func(list []Mapping) { list[0].LBN = 0 }),
		"wild PBN":     withExtents(func(list []Mapping) { list[0].PBN = 1 << 39 }),
		"unborn":       withExtents(func(list []Mapping) { list[0].Birth = 1 << 40 }),
		"superblock":   withExtents(func(list []Mapping) { list[0].PBN = 1 }),
		"no length":    withExtents(func(list []Mapping) { list[0].Len = 0 }),
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 8)
			r.scatter(100)
			leaf := r.leafOf(100)
			r.reopen()
			spoil(r.mem.pages[leaf.pbn])

			_, err := r.Lookup(100, 1)
			page, ok := errors.AsType[*PageError](err)
			if !ok || !errors.Is(err, backing.ErrDamaged) || page.Start != leaf.lo || page.End != leaf.hi {
				t.Fatalf("Lookup gave %#v, want damage to blocks %d to %d", err, leaf.lo, leaf.hi)
			}
			if done, err := r.Set(Extent{Len: 200}); !errors.Is(err, backing.ErrDamaged) || done != Blocks(leaf.lo) {
				t.Errorf("unmapping across it did %d blocks: %v", done, err)
			}
			r.set(leaf.hi, 0, 200)
			r.set(0, 5, 1)
			if e, err := r.Lookup(0, 1); err != nil || e.PBN != 5 {
				t.Errorf("Lookup beside it = %+v, %v", e, err)
			}
		})
	}
}
