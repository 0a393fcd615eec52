package main

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"

	"github.com/thinbd/thinbd/internal/testing/hollow"
	"github.com/thinbd/thinbd/volume"
)

// A fragmented map is written from the top down, which splits each leaf in half.
// Only a spot of a few neighbouring extents in each leaf is ever read, and has
// real data. So a load can choose leaves, and every read still goes to the medium.
const (
	extentsPerLeaf = 101
	spotExtents    = 4

	zipfExponent = 1.01
	scanEvery    = 4 // one request in so many is the scan's
)

func buildFragmented(ctx context.Context, path string, leaves int) (volume.Stats, error) {
	return buildHollow(path, hollow.SmallLeaves(volume.DefaultOptions()), func(v *volume.Volume) error {
		kept := make([]byte, blockSize)
		for i := int64(leaves)*extentsPerLeaf - 1; i >= 0; i-- {
			block := hollow.Dropped
			if off := spotOffset(int(i/extentsPerLeaf), 0); off <= i*stride && i*stride < off+spotExtents*stride {
				block = kept
				tag(block, i*stride)
			}
			if _, err := v.WriteAt(block, i*stride); err != nil || ctx.Err() != nil {
				return errors.Join(err, ctx.Err())
			}
		}
		return nil
	})
}

// spotOffset returns where a leaf's spot has the given extent.
func spotOffset(leaf, extent int) int64 {
	return int64(leaf*extentsPerLeaf+extentsPerLeaf/2+extent) * stride
}

// load is a pattern of reads. Its source returns their offsets.
type load struct {
	name   string
	source func(leaves int) func() int64
}

var loads = []load{{"Zipf", zipf}, {"Zipf with scan", zipfWithScan}, {"Uniform", uniform}}

// zipf ranks the leaves in a random order.
func zipf(leaves int) func() int64 {
	random := newRand()
	byRank := random.Perm(leaves)
	ranks := rand.NewZipf(random, zipfExponent, 1, uint64(leaves-1))
	return func() int64 { return spotOffset(byRank[ranks.Uint64()], random.IntN(spotExtents)) }
}

func zipfWithScan(leaves int) func() int64 {
	hot, n := zipf(leaves), 0
	return func() int64 {
		if n++; n%scanEvery != 0 {
			return hot()
		}
		step := n / scanEvery
		return spotOffset(step/spotExtents%leaves, step%spotExtents)
	}
}

func uniform(leaves int) func() int64 {
	random := newRand()
	return func() int64 { return spotOffset(random.IntN(leaves), random.IntN(spotExtents)) }
}

// afterEachLeaf reads each leaf once, and then goes on with next.
func afterEachLeaf(leaves int, next func() int64) func() int64 {
	leaf := 0
	return func() int64 {
		if leaf == leaves {
			return next()
		}
		leaf++
		return spotOffset(leaf-1, 0)
	}
}

// zipfShare returns the part of the Zipf load that goes to the hottest leaves.
func zipfShare(hottest, leaves int) float64 {
	var part, all float64
	for rank := 1; rank <= leaves; rank++ {
		if all += math.Pow(float64(rank), -zipfExponent); rank <= hottest {
			part = all
		}
	}
	return part / all
}
