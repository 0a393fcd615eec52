package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
)

const smallExtents = 1000

// snapshotBench measures what snapshots and clones cost in thinbd.
type snapshotBench struct {
	*rig
	bigExtents  int64
	repeats     int           // in a round, of each timed snapshot and clone, and of each start for memory
	period      time.Duration // of the write load
	crowdDisks  int
	crowdCalls  int // each takes a snapshot of all crowdDisks
	idleClones  int
	readers     int // clones that read the same image
	imageLeaves int // of that image

	maps map[int64]string // by their extents; they are only ever copied
}

func snapshotsCommand(r *rig) *cobra.Command {
	b := &snapshotBench{
		rig: r, repeats: 10, period: 2 * time.Second, crowdDisks: 100, crowdCalls: 1000,
		idleClones: 1000, readers: 64, imageLeaves: 1000, maps: make(map[int64]string),
	}
	var names []string
	cmd := &cobra.Command{
		Use:   "snapshots",
		Short: "Show what snapshots and clones cost in time and memory",
		Long: `Measure thinbd serve on volumes that were built with their metadata and without their data. The small map
has 1,000 extents, and the big one 10 million. The parts are:

  idle    the time of a snapshot and of a clone of it, with each map, through the control socket and as
          a whole command. One flushed write comes before each snapshot.
  pause   the latency of scattered writes on 4 connections, while snapshots are taken 100 ms apart.
          A second run has no snapshots, and its writes in the same moments are shown beside them.
  crowd   the time to open and to list a volume of 100,000 snapshots, and its server's memory. To build
          it quickly, each of 1,000 calls takes a snapshot of 100 disks, after one write to each disk.
  memory  the server's memory with and without 1,000 clones that no client has open, over many starts
  misses  the leaf misses of one clone and of 64 that read the same image. They are counted once.
  delete  the time to delete snapshots of the big map, until their space is free. As the data was never
          written, the host has less to do than if it had to take real blocks back.

Cold means that the file was first dropped from the host's page cache.`,
		Example: "  scripts/bench snapshots --parts idle,pause --rounds 9",
		Args:    cobra.NoArgs,
		RunE:    r.run(func(ctx context.Context) error { return b.run(ctx, names) }),
	}
	cmd.Flags().StringSliceVar(&names, "parts", nil, "run only these `PARTS`")
	cmd.Flags().Int64Var(&b.bigExtents, "extents", 10_000_000, "the `SIZE` of the big map")
	return cmd
}

func (b *snapshotBench) run(ctx context.Context, names []string) error {
	parts, err := chooseParts(names, []part{
		{"idle", b.idle}, {"pause", b.pause}, {"crowd", b.crowd}, {"memory", b.cloneMemory}, {"misses", b.misses}, {"delete", b.deletes},
	})
	if err != nil {
		return err
	}
	if err := checkExtents(b.bigExtents); err != nil {
		return err
	}
	if b.quick {
		b.bigExtents, b.repeats, b.period = minExtents, 2, 2*snapshotGap
		b.crowdDisks, b.crowdCalls, b.idleClones, b.readers, b.imageLeaves = 10, 10, 10, 4, 200
	}
	return b.measureParts(ctx, parts, "Medians of "+count(b.rounds, "round")+"; a longest time is the longest in any round.")
}

// mapSizes returns the extents of the small map and of the big one.
func (b *snapshotBench) mapSizes() []int64 { return []int64{smallExtents, b.bigExtents} }

// mapOf returns a volume with that many extents, which it builds the first time.
func (b *snapshotBench) mapOf(ctx context.Context, extents int64) (string, error) {
	if path, ok := b.maps[extents]; ok {
		return path, nil
	}
	progress("building " + extentsLabel(extents))
	path := filepath.Join(b.disks, fmt.Sprint(extents, ".img"))
	if _, err := buildStrided(ctx, path, extents); err != nil {
		return "", err
	}
	b.maps[extents] = path
	return path, nil
}

// withCopy calls use with a copy of a volume, which the host has both cached and written back.
func (b *snapshotBench) withCopy(ctx context.Context, original string, use func(path string) error) error {
	path := filepath.Join(b.disks, "copy.img")
	defer os.Remove(path)
	if err := copySparse(ctx, original, path); err != nil {
		return err
	}
	unix.Sync()
	return use(path)
}

// serveMap calls use while thinbd serves a fresh copy of the map with that many extents.
func (b *snapshotBench) serveMap(ctx context.Context, extents int64, use func(*server) error) error {
	original, err := b.mapOf(ctx, extents)
	if err != nil {
		return err
	}
	return b.withCopy(ctx, original, func(path string) error { return b.withServer(ctx, thinbd, path, false, use) })
}
