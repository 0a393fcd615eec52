package main

import (
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/thinbd/thinbd/volume"
)

func TestOnlyOverlappingWritesCountAsDuringASnapshot(t *testing.T) {
	var got latencies
	run := timeline{writes: []interval{{0, 9}, {9, 12}, {12, 13}, {13, 30}, {30, 70}}, length: time.Second}
	got.add(run, []interval{{10, 20}, {80, 90}})
	if !slices.Equal(got.during, []time.Duration{3, 1, 17}) || !slices.Equal(got.worst, []time.Duration{17}) || len(got.all) != 5 {
		t.Errorf("got %+v", got)
	}
}

func TestCrowdHasAWriteBeforeEachSnapshot(t *testing.T) {
	const disks, calls = 3, 5
	stats, err := buildHollow(filepath.Join(t.TempDir(), "crowd.img"), volume.DefaultOptions(), func(v *volume.Volume) error {
		return fillCrowd(t.Context(), v, disks, calls)
	})
	if err != nil || stats.Disks != disks || stats.Snapshots != disks*calls || stats.DataBytes != disks*calls*blockSize {
		t.Errorf("got %d disks, %d snapshots and %d bytes: %v", stats.Disks, stats.Snapshots, stats.DataBytes, err)
	}
}

func TestVictimsFreeFromNothingToEverything(t *testing.T) {
	const extents = 10_000
	path, all := filepath.Join(t.TempDir(), "victims.img"), victims(extents)
	if _, err := buildStrided(t.Context(), path, extents); err != nil {
		t.Fatal(err)
	}
	if err := addVictims(t.Context(), path, all); err != nil {
		t.Fatal(err)
	}
	blocks := make([]int64, len(all))
	err := changeHollow(path, func(v *volume.Volume) error {
		for i := range all {
			freed, err := v.Delete(t.Context(), volume.DeleteOptions{}, victimName(i))
			if err != nil {
				return err
			}
			blocks[i] = freed / blockSize
		}
		return nil
	})
	if err != nil || blocks[0] != 0 || blocks[1] == 0 || !slices.IsSorted(blocks) || blocks[len(all)-1] != extents+1 {
		t.Errorf("the deletes freed %v blocks: %v", blocks, err)
	}
}
