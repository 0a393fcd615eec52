package mapping

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/thinbd/thinbd/internal/testing/seed"
)

// model is the PBN of each block, and 0 for a hole.
type model []PBN

func (m model) set(e Extent) (freed Blocks) {
	for i := range LBN(e.Len) {
		if m[e.LBN+i] != 0 {
			freed++
		}
		if m[e.LBN+i] = 0; !e.Hole() {
			m[e.LBN+i] = e.PBN + PBN(i)
		}
	}
	return freed
}

// agrees reports whether e is a right answer to Lookup(lbn, n).
func (m model) agrees(e Extent, lbn LBN, n Blocks) bool {
	if e.LBN != lbn || e.Len == 0 || e.Len > n {
		return false
	}
	want := make(model, e.Len)
	want.set(Extent{PBN: e.PBN, Len: e.Len})
	return slices.Equal(want, m[lbn:e.End()])
}

func (r *rig) compare(tree *Tree, want model) {
	r.t.Helper()
	got := make(model, len(want))
	extents := r.extents(tree)
	apart := int64(0)
	for i, e := range extents {
		got.set(e)
		if i > 0 && adjoin(Mapping{Extent: extents[i-1]}, Mapping{Extent: e}) {
			apart++
		}
	}
	if !slices.Equal(got, want) {
		r.t.Fatalf("the tree differs from the model")
	}
	if pages := tree.Root().Pages; apart > 0 && apart >= pages {
		r.t.Fatalf("%d pairs of extents could be one, and only %d pages divide them", apart, pages)
	}
}

// randomExtent draws from few enough offsets that neighbours often coalesce.
func randomExtent(r *rand.Rand, lo, hi LBN, maxLen int, hole bool) Extent {
	e := Extent{LBN: lo + LBN(r.IntN(int(hi-lo)))}
	e.Len = min(Blocks(1+r.IntN(maxLen)), Blocks(hi-e.LBN))
	if !hole {
		e.PBN = PBN(e.LBN) + PBN(1+r.IntN(3))<<20
	}
	return e
}

func TestTreeMatchesModel(t *testing.T) {
	const blocks = 4000
	rapid.Check(t, func(t *rapid.T) {
		r := newRig(t, rapid.SampledFrom([]int{8, 13, 0}).Draw(t, "fanout"))
		want := make(model, blocks)
		var freed Blocks
		var commit func() // of the checkpoint under way
		set := func(e Extent) {
			r.set(e.LBN, e.PBN, e.Len)
			freed += want.set(e)
		}
		burst := func(maxLen, maxCount int, hole bool) func(*rapid.T) {
			return func(t *rapid.T) {
				rng := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
				for range 1 + rng.IntN(maxCount) {
					set(randomExtent(rng, 0, blocks, maxLen, hole))
				}
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"map blocks":    burst(1, 600, false),
			"map extents":   burst(9, 100, false),
			"unmap blocks":  burst(6, 200, true),
			"unmap a range": burst(blocks, 1, true),
			"run short":     func(*rapid.T) { r.mem.refuse = 3 },
			"look up": func(t *rapid.T) {
				lbn := LBN(rapid.IntRange(0, blocks-1).Draw(t, "lbn"))
				for ; lbn < blocks; lbn += 7 {
					n := min(5, Blocks(blocks-lbn))
					if e, err := r.Lookup(lbn, n); err != nil || !want.agrees(e.Extent, lbn, n) {
						t.Fatalf("Lookup(%d, %d) = %+v, %v", lbn, n, e, err)
					}
				}
			},
			"cut or commit": func(*rapid.T) {
				if commit != nil {
					commit()
					commit = nil
					return
				}
				root, finish := r.cut()
				frozen := slices.Clone(want)
				commit = func() {
					finish()
					r.compare(r.open(root), frozen)
				}
			},
			"reopen": func(t *rapid.T) {
				if commit != nil {
					t.Skip("a checkpoint is under way")
				}
				r.reopen()
				r.compare(r.Tree, want)
			},
		})
		r.compare(r.Tree, want)
		if r.mem.freed != freed {
			t.Fatalf("%d blocks went back to the store, want %d", r.mem.freed, freed)
		}
		if pages := r.Root().Pages; pages != int64(len(r.mem.born)) {
			t.Fatalf("the tree has %d pages and holds %d blocks", pages, len(r.mem.born))
		}
	})
}

// Workers own stripes of the disk that share leaves, in a tree far larger than
// the cache, while checkpoints move its pages and reuse their blocks.
func TestConcurrentUseOfTheSmallestCache(t *testing.T) {
	const workers, stripe, stripes = 16, 25, 40
	base := seed.Pick(t)
	r := newRig(t, 8)
	want := make(model, workers*stripe*stripes)

	var working sync.WaitGroup
	due := make(chan struct{}, 1)
	for w := range workers {
		working.Go(func() {
			rng := rand.New(rand.NewPCG(base, uint64(w)))
			for range 1000 {
				lo := LBN((rng.IntN(stripes)*workers + w) * stripe)
				e := randomExtent(rng, lo, lo+stripe, 3, rng.IntN(4) == 0)
				if got, err := r.Lookup(e.LBN, e.Len); err != nil || !want.agrees(got.Extent, e.LBN, e.Len) {
					t.Errorf("Lookup(%d, %d) = %+v, %v", e.LBN, e.Len, got, err)
					return
				}
				if _, err := r.Set(e); err != nil {
					t.Error(err)
					return
				}
				if want.set(e); rng.IntN(50) == 0 {
					due <- struct{}{}
				}
			}
		})
	}
	go func() { working.Wait(); close(due) }()
	for range due {
		_, commit := r.cut()
		commit()
	}
	r.reopen()
	r.compare(r.Tree, want)
	if pages := r.Root().Pages; pages < 10*64 {
		t.Errorf("the tree has only %d pages", pages)
	}
}
