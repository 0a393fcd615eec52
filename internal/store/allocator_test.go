package store

import (
	"cmp"
	"slices"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/seed"
)

// placer records where an allocator puts first writes.
type placer struct {
	allocator
	t       *testing.T
	seen    bitset
	extents []Extent
}

func newPlacer(t *testing.T, limit PBN) *placer {
	p := &placer{allocator: allocator{limit: limit}, t: t}
	p.take(Run{0, 10})
	return p
}

// write reports whether there was room.
func (p *placer) write(lbn LBN, n Blocks) bool {
	for n > 0 {
		r := p.place(lbn, n)
		if r.Len == 0 {
			return false
		}
		if r.Len > n || !r.within(10, p.limit) || p.seen.hasAny(r) {
			p.t.Fatalf("%d blocks were placed at %+v", n, r)
		}
		p.seen.add(r)
		p.extents = append(p.extents, Extent{LBN: lbn, PBN: r.PBN, Len: r.Len})
		lbn, n = lbn+LBN(r.Len), n-r.Len
	}
	return true
}

// coalesced returns how many extents a map would need.
func (p *placer) coalesced() int {
	slices.SortFunc(p.extents, func(a, b Extent) int { return cmp.Compare(a.LBN, b.LBN) })
	count := 1
	for i, e := range p.extents[1:] {
		if before := p.extents[i]; before.End() != e.LBN || RunOf(before).end() != e.PBN {
			count++
		}
	}
	return count
}

func TestSequentialWritersGetLongExtents(t *testing.T) {
	const gib = 1 << 18
	for name, c := range map[string]struct {
		writers, depth int
		size           Blocks
	}{
		"in order":           {1, 1, 1},
		"large, reordered":   {1, 8, 256},
		"small, reordered":   {1, 16, 1},
		"four side by side":  {4, 1, 64},
		"two, and reordered": {2, 8, 32},
	} {
		t.Run(name, func(t *testing.T) {
			r := seed.Rand(t)
			p := newPlacer(t, MaxPBN)
			share := LBN(gib / c.writers)
			for at := LBN(0); at < share; at += LBN(c.depth) * LBN(c.size) {
				for _, i := range r.Perm(c.depth * c.writers) {
					p.write(LBN(i%c.writers)*share+at+LBN(i/c.writers)*LBN(c.size), c.size)
				}
			}
			n := p.coalesced()
			if t.Logf("1 GiB made %d extents", n); n > 64 {
				t.Fail()
			}
		})
	}
}

func TestScatteredWritesArePacked(t *testing.T) {
	r := seed.Rand(t)
	p := newPlacer(t, MaxPBN)
	for range 20000 {
		p.write(LBN(r.IntN(1<<24)), 1)
	}
	if p.top > 10+20000+2*PBN(minWindow) { // one may follow another by chance
		t.Errorf("20000 blocks reach up to block %d", p.top)
	}
}

func TestShortStreamsDoNotStretchTheFile(t *testing.T) {
	p := newPlacer(t, MaxPBN)
	for stream := range LBN(2000) {
		for i := range LBN(5) {
			p.write(stream<<20+i*16, 16)
		}
	}
	if limit := p.taken.count*4/3 + maxWindows*windowGrowth*16; Blocks(p.top) > limit {
		t.Errorf("%d blocks reach up to block %d", p.taken.count, p.top)
	}
}

func TestStridedWritesArePacked(t *testing.T) {
	for _, stride := range []LBN{2, 3, 16} {
		p := newPlacer(t, MaxPBN)
		for i := range LBN(50000) {
			p.write(i*stride, 1)
		}
		if Blocks(p.top) != p.taken.count {
			t.Errorf("with a stride of %d, %d blocks reach up to block %d", stride, p.taken.count, p.top)
		}
	}
}

func TestFragmentsAreFilledOnceAQuarterIsFree(t *testing.T) {
	const length = 100000
	for every, grows := range map[PBN]bool{5: true, 3: false} {
		p := newPlacer(t, MaxPBN)
		p.take(Run{0, length})
		for at := every * 10; at < length-1; at += every {
			p.put(Run{at, 1})
		}
		for i := range LBN(8) {
			p.write(i*256, 256)
		}
		if extents := p.coalesced(); (p.top > length) != grows || (extents == 1) != grows {
			t.Errorf("with one block in %d free, 8 MiB made %d extents and reach up to block %d", every, extents, p.top)
		}
	}
}

func TestEveryBlockCanBeHadAgainAndAgain(t *testing.T) {
	const limit = PBN(3 * maxWindow)
	r := seed.Rand(t)
	p := newPlacer(t, limit)
	for round := range LBN(4) {
		for lbn := round << 30; p.write(lbn, Blocks(1+r.IntN(40))); lbn += 40 {
			if r.IntN(20) == 0 {
				lbn += 1 << 16
			}
		}
		if p.taken.count != Blocks(limit) {
			t.Fatalf("full with %d of %d blocks taken", p.taken.count, limit)
		}
		p.extents = slices.DeleteFunc(p.extents, func(e Extent) bool {
			if r.IntN(2) == 0 {
				return false
			}
			p.put(RunOf(e))
			p.seen.remove(RunOf(e))
			return true
		})
	}
}
