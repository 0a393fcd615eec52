package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/thinbd/thinbd/internal/testing/hollow"
	"github.com/thinbd/thinbd/volume"
)

// crowdRound is what one round measured of a volume with many snapshots.
type crowdRound struct {
	openWarm, openCold opening
	direct, served     listTimes
	idle, peak         float64 // the server's bytes, before and after the lists
}

type listTimes struct{ text, json time.Duration }

func (b *snapshotBench) crowd(ctx context.Context) (*table, error) {
	path := filepath.Join(b.disks, "crowd.img")
	defer os.Remove(path)
	stats, err := buildHollow(path, volume.DefaultOptions(), func(v *volume.Volume) error { return fillCrowd(ctx, v, b.crowdDisks, b.crowdCalls) })
	if err != nil {
		return nil, err
	}
	rounds := make([]crowdRound, b.rounds)
	for i := range rounds {
		err := b.withCopy(ctx, path, func(path string) error { return b.measureCrowd(ctx, path, stats.Snapshots, &rounds[i]) })
		if err != nil {
			return nil, err
		}
	}

	t := newTable(fmt.Sprintf("With %s snapshots of %s", whole(float64(stats.Snapshots)), count(stats.Disks, "disk")), "Measured")
	row := func(name string, of func(crowdRound) float64) { t.add(name, tenths(medianOf(rounds, of))) }
	t.add("All maps, MiB", tenths(float64(stats.AllTreePages)*blockSize/mib))
	row("Open, warm, ms", func(r crowdRound) float64 { return millis(r.openWarm.Took) })
	row("Open, cold, ms", func(r crowdRound) float64 { return millis(r.openCold.Took) })
	row("`list`, served, ms", func(r crowdRound) float64 { return millis(r.served.text) })
	row("`list --json`, served, ms", func(r crowdRound) float64 { return millis(r.served.json) })
	row("`list`, not served, ms", func(r crowdRound) float64 { return millis(r.direct.text) })
	row("`list --json`, not served, ms", func(r crowdRound) float64 { return millis(r.direct.json) })
	row("Server's resident memory at its start, MiB", func(r crowdRound) float64 { return r.idle / mib })
	row("Server's peak with both lists, MiB", func(r crowdRound) float64 { return r.peak / mib })
	return t, nil
}

// fillCrowd gives v that many disks, and takes a snapshot of them all in each of
// the calls. Before each call, every disk gets a write to one of a few hundred
// places, so some writes fill a hole and the others replace a block that is shared.
func fillCrowd(ctx context.Context, v *volume.Volume, disks, calls int) error {
	const places = 500
	names := append(numbered("disk", disks-1), volume.DefaultDisk)
	open := make([]*volume.Disk, disks)
	for i, name := range names {
		var err error
		if name != volume.DefaultDisk {
			if err = v.Add(name, diskSize); err != nil {
				return err
			}
		}
		if open[i], err = v.OpenDisk(name, "bench"); err != nil {
			return err
		}
		defer open[i].Close()
	}

	random, snapshots := newRand(), make([]string, disks)
	for call := range calls {
		for i, d := range open {
			if _, err := d.WriteAt(hollow.Dropped, random.Int64N(places)*stride); err != nil {
				return err
			}
			snapshots[i] = fmt.Sprint(names[i], "@", call)
		}
		if err := errors.Join(v.Snapshot(snapshots...), ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

func (b *snapshotBench) measureCrowd(ctx context.Context, path string, snapshots int, got *crowdRound) (err error) {
	if got.openWarm, err = timeOpen(ctx, path, false); err != nil {
		return err
	}
	if got.direct, err = b.timeLists(ctx, path, snapshots); err != nil {
		return err
	}
	err = b.withServer(ctx, thinbd, path, false, func(s *server) (err error) {
		if got.idle, err = s.memory(); err != nil {
			return err
		}
		if got.served, err = b.timeLists(ctx, path, snapshots); err != nil {
			return err
		}
		got.peak, err = s.peakMemory()
		return err
	})
	if err != nil {
		return err
	}
	got.openCold, err = timeOpen(ctx, path, true) // last, as it leaves the file cold
	return err
}

// timeLists times whole commands that print to a pipe, and so leave nothing out.
func (b *snapshotBench) timeLists(ctx context.Context, path string, snapshots int) (got listTimes, err error) {
	list := func(flags ...string) (time.Duration, error) {
		start := time.Now()
		out, err := b.runThinbd(ctx, "list", path, flags...)
		took := time.Since(start)
		if named := bytes.Count(out, []byte("@")); err == nil && named < snapshots {
			err = fmt.Errorf("list %v named at most %d of %d snapshots", flags, named, snapshots)
		}
		return took, err
	}
	if got.text, err = list(); err == nil {
		got.json, err = list("--json")
	}
	return got, err
}
