//go:build !race

// These tests take a minute under the race detector, and show it nothing that the others do not.

package advice

import (
	"math"
	"testing"

	"github.com/thinbd/thinbd/blockcache"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/volume"
)

func TestSampledSizesAgreeWithFullSimulations(t *testing.T) {
	const leaves, pages, accesses = 40_000, 4096, 300_000
	a, next := start(t, pages, noLimit), zipf(seed.Rand(t), leaves)
	var all []volume.LeafAccess
	feed(a, accesses, func() volume.LeafAccess {
		all = append(all, next())
		return all[len(all)-1]
	})
	for _, size := range []int64{pages / 2, 2 * pages, 4 * pages} {
		sim, err := blockcache.NewSimulator(blockcache.SimulatorOptions{Pages: int(size)})
		must(t, err)
		misses := 0
		for i, access := range all {
			sim.Access(blockcache.Key(access.Parent))
			if !sim.Access(blockcache.Key(access.Page)) && i >= accesses/3 {
				misses++
			}
		}
		must(t, sim.Close())
		got, want := pointAt(t, a.Advise(leaves), size).MissRatio, float64(misses)/(accesses*2/3)
		if t.Logf("%d pages: %.4f sampled, %.4f in full", size, got, want); math.Abs(got-want) > 0.02 {
			t.Error("they differ by more than 0.02")
		}
	}
}

func TestAdviceFollowsThePresentLoad(t *testing.T) {
	a, random := start(t, 1024, 2048), seed.Rand(t)
	for _, c := range []struct {
		leaves uint64
		want   int64
	}{{1500, 2048}, {150, 256}} {
		feed(a, minWindow+minWindow/8, uniform(random, c.leaves))
		if got := a.Advise(1e6); got.RecommendedBytes != c.want*pageSize {
			t.Errorf("want %d pages for %d leaves: %+v", c.want, c.leaves, got)
		}
	}
}
