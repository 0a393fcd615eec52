package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/testing/hollow"
	"github.com/thinbd/thinbd/volume"
)

var diffFrom, diffTo = snapshotOfDefault("before"), snapshotOfDefault("after")

// buildChanged makes a hollow volume with two snapshots that differ in b.changes extents, chosen at random.
func (b *backupBench) buildChanged(ctx context.Context, path string, extents int64) error {
	progress("building " + extentsLabel(extents))
	if _, err := buildStrided(ctx, path, extents); err != nil {
		return err
	}
	return changeHollow(path, func(v *volume.Volume) error {
		if err := v.Snapshot(diffFrom); err != nil {
			return err
		}
		random, changed := newRand(), make(map[int64]bool)
		for len(changed) < b.changes {
			extent := random.Int64N(extents)
			changed[extent] = true
			if _, err := v.WriteAt(hollow.Dropped, extent*stride); err != nil {
				return err
			}
		}
		return v.Snapshot(diffTo)
	})
}

// timeDiff returns how long diff took to give the right number of ranges.
func (b *backupBench) timeDiff(diff func() ([]byte, error)) (time.Duration, error) {
	var reply []byte
	took, err := timed(func() (err error) {
		reply, err = diff()
		return err
	})
	if err != nil {
		return 0, err
	}
	var ranges []json.RawMessage
	if json.Unmarshal(reply, &ranges) != nil || len(ranges) != b.changes {
		return 0, fmt.Errorf("a diff of %d blocks gave %d ranges: %.200s", b.changes, len(ranges), reply)
	}
	return took, nil
}

func (b *backupBench) diffs(ctx context.Context) (*table, error) {
	var paths [2]string
	for i, extents := range b.extents {
		paths[i] = filepath.Join(b.disks, fmt.Sprint("diff", i, ".img"))
		defer os.Remove(paths[i])
		if err := b.buildChanged(ctx, paths[i], extents); err != nil {
			return nil, err
		}
	}
	unix.Sync()

	const first, socket, served, unserved = "Control socket, the first after a start", "Control socket", "Whole command, served", "Whole command, not served"
	times := [2]map[string][]time.Duration{{}, {}}
	err := b.inTurns(len(paths), func(_, i int) error {
		measure := func(way string, n int, diff func() ([]byte, error)) error {
			for range n {
				took, err := b.timeDiff(diff)
				if err != nil {
					return err
				}
				times[i][way] = append(times[i][way], took)
			}
			return nil
		}
		byCommand := func() ([]byte, error) { return b.runThinbd(ctx, "diff", paths[i], diffFrom, diffTo, "--json") }
		if err := measure(unserved, b.repeats, byCommand); err != nil {
			return err
		}
		return b.withServer(ctx, thinbd, paths[i], false, func(s *server) error {
			bySocket := func() ([]byte, error) { return s.get(ctx, "/v1/diff?from="+diffFrom+"&to="+diffTo) }
			if err := measure(first, 1, bySocket); err != nil {
				return err
			}
			if err := measure(socket, b.repeats, bySocket); err != nil {
				return err
			}
			return measure(served, b.repeats, byCommand)
		})
	})
	if err != nil {
		return nil, err
	}

	t := newTable("A diff of "+whole(float64(b.changes))+" blocks, ms", extentsLabel(b.extents[0]), extentsLabel(b.extents[1]), "Big ÷ small")
	for _, way := range []string{served, unserved, socket, first} {
		small, big := medianOf(times[0][way], millis), medianOf(times[1][way], millis)
		t.add(way, tenths(small), tenths(big), ratio(big, small))
	}
	return t, nil
}
