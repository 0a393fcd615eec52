package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/volume"
)

const (
	minExtents = 100_000 // fewer leave too few holes to fill the log with
	maxExtents = diskSize / stride
	hotExtents = 256
	lookups    = 1 << 20
)

func checkExtents(n int64) error {
	if n < minExtents || n > maxExtents {
		return fmt.Errorf("--extents: %d is not from %d to %d", n, minExtents, maxExtents)
	}
	return nil
}

// subject is a map of one size, and what has been measured of it.
type subject struct {
	stats          volume.Stats
	length         int64  // of the file
	clean, crashed string // its two states, which are only ever copied or read
	rounds         []growthRound
}

type growthRound struct {
	memory             float64 // bytes
	hot, uniform       float64 // nanoseconds
	openWarm, openCold opening
	recoverWarm        opening
	recoverCold        opening
}

func growthCommand(r *rig) *cobra.Command {
	var sizes []int64
	cmd := &cobra.Command{
		Use:   "growth",
		Short: "Show how memory, lookups, opening and recovery grow with the map",
		Long: `Build maps of single blocks, in files that keep the metadata and drop the data, and measure for each:

  memory    the peak resident set of thinbd serve, under configs/mixed.fio over the whole map
  lookup    Volume.Extent on one block with the whole map cached, for 256 extents and for all
  open      volume.Open in a new process, after a clean close
  recovery  the same, after a crash in a checkpoint that was held up until the log was full

Cold means that the file was first dropped from the host's page cache.`,
		Args: cobra.NoArgs,
		RunE: r.run(func(ctx context.Context) error {
			if r.quick {
				sizes = []int64{minExtents, 2 * minExtents}
			}
			return r.growth(ctx, sizes)
		}),
	}
	cmd.Flags().Int64SliceVar(&sizes, "extents", []int64{1_000_000, 10_000_000}, "the `SIZES` of the maps")
	return cmd
}

func (r *rig) growth(ctx context.Context, sizes []int64) error {
	for _, n := range sizes {
		if err := checkExtents(n); err != nil {
			return err
		}
	}
	subjects := make([]*subject, len(sizes))
	for i, n := range sizes {
		progress("building " + extentsLabel(n))
		path := filepath.Join(r.disks, fmt.Sprint(i))
		subjects[i] = &subject{clean: path + "-clean.img", crashed: path + "-crashed.img"}
		if err := subjects[i].build(ctx, n); err != nil {
			return err
		}
	}
	for round := range r.rounds {
		for _, s := range subjects {
			progress(fmt.Sprintf("round %d  %s extents", round+1, whole(float64(s.stats.Extents))))
			if err := r.measureGrowth(ctx, s); err != nil {
				return err
			}
		}
	}
	fmt.Printf("%s\n\nMedians of %s.\n", r.describe(ctx, thinbd), count(r.rounds, "round"))
	growthTable(subjects).print()
	return nil
}

func (s *subject) build(ctx context.Context, extents int64) (err error) {
	if s.stats, err = buildStrided(ctx, s.clean, extents); err != nil {
		return err
	}
	info, err := os.Stat(s.clean)
	if err != nil {
		return err
	}
	s.length = info.Size()
	if err := copySparse(ctx, s.clean, s.crashed); err != nil {
		return err
	}
	return crashWithFullLog(ctx, s.crashed)
}

func (r *rig) measureGrowth(ctx context.Context, s *subject) (err error) {
	var got growthRound
	scratch := filepath.Join(r.disks, "scratch.img")
	for _, open := range []struct {
		result *opening
		from   string
		cold   bool
	}{
		{&got.recoverWarm, s.crashed, false},
		{&got.recoverCold, s.crashed, true},
		{&got.openWarm, s.clean, false},
		{&got.openCold, s.clean, true},
	} {
		if err := copySparse(ctx, open.from, scratch); err != nil {
			return err
		}
		if *open.result, err = timeOpen(ctx, scratch, open.cold); err != nil {
			return err
		}
		if open.result.Clean != (open.from == s.clean) {
			return fmt.Errorf("%s opened with clean = %t", filepath.Base(open.from), open.result.Clean)
		}
	}
	if got.hot, got.uniform, err = timeLookups(scratch, s.stats); err != nil {
		return err
	}
	err = r.withServer(ctx, thinbd, scratch, false, func(srv *server) (err error) {
		if _, err := r.fio(ctx, srv, "mixed", fmt.Sprint("size=", s.stats.Extents*stride)); err != nil {
			return err
		}
		got.memory, err = srv.peakMemory()
		return err
	})
	s.rounds = append(s.rounds, got)
	return err
}

// timeLookups returns the nanoseconds of a lookup that hits.
func timeLookups(path string, stats volume.Stats) (hot, uniform float64, err error) {
	opts := volume.DefaultOptions()
	opts.ReadOnly, opts.CacheSize = true, 2*stats.TreePages*blockSize
	v, err := volume.Open(path, opts)
	if err != nil {
		return 0, 0, err
	}
	defer func() { err = errors.Join(err, v.Close()) }()

	// pass looks up n extents, and returns the nanoseconds for each.
	pass := func(n int64, extent func(i int64) int64) float64 {
		offsets := make([]int64, n)
		for i := range n {
			offsets[i] = extent(i) * stride
		}
		start := time.Now()
		for _, off := range offsets {
			if _, mapped, lookupErr := v.Extent(off, blockSize); !mapped {
				err = errors.Join(fmt.Errorf("offset %d is not mapped", off), lookupErr)
				break
			}
		}
		return float64(time.Since(start)) / float64(n)
	}
	const fewerThanALeaf = 16
	pass((stats.Extents-1)/fewerThanALeaf+2, func(i int64) int64 { return min(i*fewerThanALeaf, stats.Extents-1) })
	loaded := v.Stats().Cache.Misses[volume.LeafPages]

	random := newRand()
	hot = pass(lookups, func(int64) int64 { return random.Int64N(hotExtents) * stats.Extents / hotExtents })
	uniform = pass(lookups, func(int64) int64 { return random.Int64N(stats.Extents) })
	if misses := v.Stats().Cache.Misses[volume.LeafPages] - loaded; err == nil && misses > 0 {
		err = fmt.Errorf("%d of the timed lookups missed", misses)
	}
	return hot, uniform, err
}

// freeSpaceMap is the most memory that free space may take: two bits for each block of the store.
func (s *subject) freeSpaceMap() float64 { return float64(s.length) / blockSize / 4 }

func growthTable(subjects []*subject) *table {
	t := newTable("Extents")
	for _, s := range subjects {
		t.header = append(t.header, whole(float64(s.stats.Extents)))
	}

	type figure func(*subject) float64
	measured := func(of func(growthRound) float64) figure {
		return func(s *subject) float64 { return medianOf(s.rounds, of) }
	}
	fact := func(name, format string, value figure) {
		cells := []string{name}
		for _, s := range subjects {
			cells = append(cells, fmt.Sprintf(format, value(s)))
		}
		t.add(cells...)
	}
	lookup := func(name string, ns figure) {
		fact("Lookup, "+name+", ns", "%.0f", ns)
		fact("Lookup, "+name+", ÷ first column", "%.2f", func(s *subject) float64 { return ns(s) / ns(subjects[0]) })
	}

	fact("Map, MiB", "%.1f", func(s *subject) float64 { return float64(s.stats.TreePages) * blockSize / mib })
	fact("Cache, MiB", "%.1f", func(s *subject) float64 { return float64(s.stats.CacheSize) / mib })
	fact("Free-space map at most, MiB", "%.1f", func(s *subject) float64 { return s.freeSpaceMap() / mib })
	fact("Peak resident memory, MiB", "%.1f", measured(func(g growthRound) float64 { return g.memory / mib }))
	lookup("hot set", measured(func(g growthRound) float64 { return g.hot }))
	lookup("uniform", measured(func(g growthRound) float64 { return g.uniform }))
	fact("Clean open, warm, ms", "%.1f", measured(func(g growthRound) float64 { return millis(g.openWarm.Took) }))
	fact("Clean open, cold, ms", "%.1f", measured(func(g growthRound) float64 { return millis(g.openCold.Took) }))
	fact("Recovery, warm, ms", "%.0f", measured(func(g growthRound) float64 { return millis(g.recoverWarm.Took) }))
	fact("Recovery, cold, ms", "%.0f", measured(func(g growthRound) float64 { return millis(g.recoverCold.Took) }))
	fact("Log records replayed", "%.0f", measured(func(g growthRound) float64 { return float64(g.recoverCold.Records) }))
	fact("Share of the log", "%.1f%%", measured(func(g growthRound) float64 { return 100 * float64(g.recoverCold.Records) / logRecords }))
	fact("Leaves read in recovery", "%.0f", measured(func(g growthRound) float64 { return float64(g.recoverCold.Leaves) }))
	return t
}
