package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/thinbd/thinbd/internal/testing/hollow"
	"github.com/thinbd/thinbd/volume"
)

// victim is a snapshot to delete. It is the oldest by then, so it frees what the
// disk dropped between it and the next snapshot.
type victim struct {
	history string
	follow  func(context.Context, *volume.Volume) error // changes the disk after the snapshot
}

type deletion struct {
	took  time.Duration
	freed int64
}

// victims returns the snapshots of a strided map, oldest first.
func victims(extents int64) []victim {
	random := newRand()
	scattered := func(n int64) victim {
		return victim{whole(float64(n)) + " scattered overwrites", func(ctx context.Context, v *volume.Volume) error {
			for range n {
				if _, err := v.WriteAt(hollow.Dropped, random.Int64N(extents)*stride); err != nil || ctx.Err() != nil {
					return errors.Join(err, ctx.Err())
				}
			}
			return nil
		}}
	}
	return []victim{
		{"One write to a hole", func(_ context.Context, v *volume.Volume) error {
			_, err := v.WriteAt(hollow.Dropped, stride/2)
			return err
		}},
		scattered(extents / 10_000),
		scattered(extents / 100),
		{"A trim of the whole disk", func(_ context.Context, v *volume.Volume) error { return v.Trim(0, diskSize) }},
	}
}

func victimName(i int) string { return snapshotOfDefault(fmt.Sprint("victim", i)) }

// addVictims takes the snapshots in the hollow volume at path.
func addVictims(ctx context.Context, path string, all []victim) error {
	return changeHollow(path, func(v *volume.Volume) error {
		for i, each := range all {
			if err := v.Snapshot(victimName(i)); err != nil {
				return err
			}
			if err := each.follow(ctx, v); err != nil {
				return err
			}
		}
		return nil
	})
}

func (b *snapshotBench) deletes(ctx context.Context) (*table, error) {
	original, err := b.mapOf(ctx, b.bigExtents)
	if err != nil {
		return nil, err
	}
	path, all := filepath.Join(b.disks, "victims.img"), victims(b.bigExtents)
	defer os.Remove(path)
	if err := copySparse(ctx, original, path); err != nil {
		return nil, err
	}
	if err := addVictims(ctx, path, all); err != nil {
		return nil, err
	}

	deletions := make([][]deletion, len(all))
	deleteAll := func(s *server) error {
		for i := range all {
			start := time.Now()
			freed, err := s.remove(ctx, victimName(i))
			if err != nil {
				return err
			}
			deletions[i] = append(deletions[i], deletion{time.Since(start), freed})
		}
		return nil
	}
	for range b.rounds {
		if err := b.withCopy(ctx, path, func(path string) error { return b.withServer(ctx, thinbd, path, false, deleteAll) }); err != nil {
			return nil, err
		}
	}

	t := newTable("Deleting a snapshot of "+extentsLabel(b.bigExtents)+", after", "Freed, MiB", "Took, ms", "µs a block freed")
	for i, each := range all {
		freed := medianOf(deletions[i], func(d deletion) float64 { return float64(d.freed) })
		took, perBlock := medianOf(deletions[i], func(d deletion) float64 { return micros(d.took) }), "-"
		if freed > 0 {
			perBlock = fmt.Sprintf("%.2f", took/(freed/blockSize))
		}
		t.add(each.history, fmt.Sprintf("%.2f", freed/mib), tenths(took/1000), perBlock)
	}
	return t, nil
}
