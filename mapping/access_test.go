package mapping

import (
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/seed"
)

func TestReportsWhatTheCacheCounts(t *testing.T) {
	r, base := newRig(t, 8), seed.Pick(t)
	var reports atomic.Uint64
	r.forest.onLeaf = func(LeafAccess) { reports.Add(1) }
	for round := range uint64(4) {
		var users sync.WaitGroup
		for user := range uint64(3) {
			users.Go(func() {
				random := rand.New(rand.NewPCG(base, 3*round+user))
				for range 500 {
					lbn := LBN(random.IntN(4000))
					var err error
					switch {
					case user > 0:
						r.TryLookup(lbn, 1)
						_, err = r.Lookup(lbn/2, 1)
					case random.IntN(20) == 0:
						_, err = r.Set(Extent{LBN: lbn, Len: 30})
					default:
						_, err = r.Set(Extent{LBN: lbn, PBN: PBN(2*lbn + 2), Len: 1})
					}
					if err != nil {
						t.Error(err)
					}
				}
			})
		}
		users.Wait()
		_, commit := r.cut()
		commit()
		r.extents(r.Tree)
	}
	s := r.forest.cache.Stats()
	if hits, misses := s.Hits[Leaves], s.Misses[Leaves]; reports.Load() != hits+misses || misses == 0 {
		t.Errorf("%d reports of %d hits and %d misses", reports.Load(), hits, misses)
	}
}

func TestALeafKeepsItsIDWhenItMoves(t *testing.T) {
	r := newRig(t, 8)
	for i := range 12 {
		r.set(LBN(2*i), PBN(100+2*i), 1)
	}
	var got []LeafAccess
	look := func(lbn LBN) {
		r.forest.onLeaf = func(a LeafAccess) { got = append(got, a) }
		_, err := r.Lookup(lbn, 1)
		r.must(err)
	}
	r.reopen()
	look(0)
	r.set(0, 500, 1)
	r.reopen()
	look(0)
	look(22)
	// The first leaf is page 1, and its split made page 2 and then the root.
	if want := []LeafAccess{{1, 3, false}, {1, 3, true}, {1, 3, false}, {2, 3, false}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
