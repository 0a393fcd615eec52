package test

import (
	"slices"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/hollow"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
	"github.com/thinbd/thinbd/volume"
)

// hollowVolume makes a volume with an extent of its own for each of the spots,
// written in that order.
func hollowVolume(t *testing.T, spots []uint64) *simdisk.Disk {
	t.Helper()
	disk := simdisk.New(simdisk.Options{Size: tib})
	must(t, volume.CreateDevice(disk.Open(), volume.CreateOptions{Size: 64 * tib}))
	v := openHollow(t, disk, volume.DefaultOptions())
	for _, spot := range spots {
		_, err := v.WriteAt(hollow.Dropped, spotOffset(spot))
		must(t, err)
	}
	must(t, v.Close())
	return disk
}

func openHollow(t *testing.T, disk *simdisk.Disk, options volume.Options) *volume.Volume {
	t.Helper()
	dev, err := hollow.Wrap(disk.Open())
	must(t, err)
	v, err := volume.OpenDevice(dev, hollow.SmallLeaves(options))
	must(t, err)
	return v
}

// spotOffset leaves a hole after each spot, or their extents would merge.
func spotOffset(spot uint64) int64 { return int64(spot) * 2 * blockSize }

// readSpots reads the block of each spot.
func readSpots(t *testing.T, v *volume.Volume, spots []uint64) {
	t.Helper()
	block := make([]byte, blockSize)
	for _, spot := range spots {
		_, err := v.ReadAt(block, spotOffset(spot))
		must(t, err)
	}
}

// ascending returns the numbers below n.
func ascending(n uint64) []uint64 {
	all := make([]uint64, n)
	for i := range all {
		all[i] = uint64(i)
	}
	return all
}

func distinct(keys []uint64) []uint64 { return slices.Compact(slices.Sorted(slices.Values(keys))) }
