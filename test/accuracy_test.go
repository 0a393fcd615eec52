package test

import (
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/thinbd/thinbd/internal/daemon/advice"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/shareddata"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
	"github.com/thinbd/thinbd/volume"
)

var experiments = flag.Bool("experiments", false, "run the experiments of docs/advice.md in full")

// mapOfLeaves returns a volume with about that many leaves, and the spots in it.
func mapOfLeaves(t *testing.T, leaves uint64) (disk *simdisk.Disk, spots uint64) {
	const spotsPerLeaf = 101 // writing downwards splits each leaf in half
	order := ascending(leaves * spotsPerLeaf)
	slices.Reverse(order)
	return hollowVolume(t, order), uint64(len(order))
}

func TestAdviceIsAccurate(t *testing.T) {
	slow(t)
	leaves, sizes, traces := uint64(2500), []int64{600}, []string{"P3.lis.zst"}
	if *experiments {
		leaves, sizes = 12_000, []int64{128, 1024, 4096}
		traces = append(traces, "P6.lis.zst", "cloudPhysicsIO.csv.zst", "DTRS100M.trace.zst")
	}
	disk, spots := mapOfLeaves(t, leaves)

	t.Run("Zipf", func(t *testing.T) {
		random := seed.Rand(t)
		byRank, ranks := random.Perm(int(leaves)), rand.NewZipf(random, 1.01, 1, leaves-1)
		for _, pages := range sizes {
			checkAdvice(t, disk, pages, func() []uint64 {
				load := make([]uint64, 60_000)
				for i := range load {
					load[i] = uint64(byRank[ranks.Uint64()])*(spots/leaves) + spots/leaves/2
				}
				return load
			})
		}
	})
	for _, name := range traces {
		t.Run(name, func(t *testing.T) {
			// The trace's addresses keep their order, and are spread evenly over the map.
			load := shareddata.Keys(t, shareddata.Path(t, name))
			addresses := distinct(load)
			for i, key := range load {
				rank, _ := slices.BinarySearch(addresses, key)
				load[i] = uint64(rank) * spots / uint64(len(addresses))
			}
			for _, pages := range sizes {
				checkAdvice(t, disk, pages, func() []uint64 { return load })
			}
		})
	}
}

// checkAdvice takes advice after two passes of the load. It then resizes the
// cache to half and to double, and each time measures the second of two more.
// It also logs the advice after one pass, in which nothing has been seen before.
func checkAdvice(t *testing.T, disk *simdisk.Disk, pages int64, pass func() []uint64) {
	options := volume.DefaultOptions()
	options.ReadOnly, options.CacheSize, options.CacheMax = true, pages*blockSize, 8*pages*blockSize
	advisor, err := advice.Start(options.CacheSize, options.CacheMax)
	must(t, err)
	defer advisor.Close()
	observe := advisor.Observe
	options.OnLeafAccess = func(leaf volume.LeafAccess) { observe(leaf) }
	v := openHollow(t, disk, options)
	defer v.Close()

	mapPages := v.Stats().TreePages
	advise := func() (a advice.Advice) {
		for part := range slices.Chunk(pass(), 10_000) { // asking keeps the simulations from falling behind
			readSpots(t, v, part)
			a = advisor.Advise(mapPages)
		}
		return a
	}
	early, predicted := advise(), advise()
	if observe = func(volume.LeafAccess) {}; !predicted.Ready || mapPages < 2000 {
		t.Fatalf("on a map of %d pages: %+v", mapPages, predicted)
	}

	for _, size := range []int64{options.CacheSize / 2, options.CacheSize * 2} {
		must(t, v.ResizeCache(size))
		waitFor(t, "the resize", func() bool { return !v.Stats().Resize.Resizing })
		readSpots(t, v, pass())
		before := v.Stats().Cache
		readSpots(t, v, pass())
		after := v.Stats().Cache
		misses := after.Misses[volume.LeafPages] - before.Misses[volume.LeafPages]
		accesses := float64(misses + after.Hits[volume.LeafPages] - before.Hits[volume.LeafPages])
		measured, ahead := float64(misses)/accesses, float64(after.ReadAheads-before.ReadAheads)/accesses

		i := slices.IndexFunc(predicted.Curve, func(p advice.Point) bool { return p.SizeBytes == size })
		off := predicted.Curve[i].MissRatio - measured
		t.Logf("map of %d pages, cache from %d to %d: measured %.4f, error %+.4f (%+.4f after one pass), %.4f read ahead, %d skipped",
			mapPages, pages, size/blockSize, measured, off, early.Curve[i].MissRatio-measured, ahead, predicted.Skipped)
		if math.Abs(off) > 0.03 {
			t.Error("the error is above 0.03")
		}
	}
}
