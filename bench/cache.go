package main

import (
	"context"
	"fmt"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/volume"
)

// cacheLeaves makes 1% of the map no less than the smallest cache.
const cacheLeaves = 6600

// cacheBench measures thinbd --direct on a fragmented map.
type cacheBench struct {
	*rig
	plotPath string
	period   time.Duration
	leaves   int
	percents []int

	disk   string
	stats  volume.Stats
	points map[pointKey][]point
}

type pointKey struct {
	load    string
	percent int
}

type point struct{ iops, hitRatio float64 }

func cacheCommand(r *rig) *cobra.Command {
	b := &cacheBench{rig: r, leaves: cacheLeaves, percents: []int{1, 2, 5, 10, 20, 50, 100}}
	cmd := &cobra.Command{
		Use:   "cache",
		Short: "Show what the cache is worth, and what a resize costs",
		Long: `Read a fragmented map from thinbd --direct, 32 blocks at a time, with caches from 1% to 100% of it:

  Zipf            chooses a leaf by Zipf's law, with an exponent of 1.01
  Zipf with scan  gives every fourth request to a scan, which reads four blocks of each leaf in turn
  Uniform         chooses any leaf, to show what the skew contributes

The hit ratio is the share of requests that did not have to read their leaf from the disk. A leaf that
the server has read ahead counts as a hit. Then the cache is resized between 10% and 100% under the Zipf
load.`,
		Example: "  scripts/bench cache --plot docs/cache-worth.svg",
		Args:    cobra.NoArgs,
		RunE:    r.run(b.run),
	}
	cmd.Flags().StringVar(&b.plotPath, "plot", "", "draw the curves in `FILE`, which ends in .svg or .png")
	cmd.Flags().DurationVar(&b.period, "time", time.Second, "measure each point for this `DURATION`")
	return cmd
}

func (b *cacheBench) run(ctx context.Context) (err error) {
	if b.period <= 0 {
		return fmt.Errorf("--time is %s, and must be above 0", b.period)
	}
	if err := checkPlotPath(b.plotPath); err != nil {
		return err
	}
	if b.quick {
		b.period, b.percents = 200*time.Millisecond, []int{1, 100}
	}
	progress("building the map")
	b.disk = filepath.Join(b.disks, "fragmented.img")
	if b.stats, err = buildFragmented(ctx, b.disk, b.leaves); err != nil {
		return err
	}

	b.points = make(map[pointKey][]point)
	for round := range b.rounds {
		for _, percent := range b.percents {
			for _, l := range loads {
				p, err := b.measure(ctx, l, percent)
				if err != nil {
					return err
				}
				key := pointKey{l.name, percent}
				b.points[key] = append(b.points[key], p)
				progress(fmt.Sprintf("round %d  %3d%%  %-14s %9s IOPS", round+1, percent, l.name, whole(p.iops)))
			}
		}
	}
	progress("resizing")
	resizes, err := b.measureResizes(ctx)
	if err != nil {
		return err
	}

	fmt.Printf("%s\n\nWith `--direct`, on a map of %s extents in %s pages; medians of %s.\n", b.describe(ctx, thinbd),
		whole(float64(b.stats.Extents)), whole(float64(b.stats.TreePages)), count(b.rounds, "round"))
	b.printCurves()
	resizes.print()
	if b.plotPath == "" {
		return nil
	}
	return b.plot()
}

func (b *cacheBench) cacheBytes(percent int) int64 {
	return b.stats.TreePages * int64(percent) / 100 * blockSize
}

// warmUp returns how many reads a cache of that size is given to settle.
func (b *cacheBench) warmUp(percent int) int { return min(8*percent, 200) * b.leaves / 100 }

// session is a server under load.
type session struct {
	reader  *reader
	control *control.Client
}

// underLoad calls use once the load has warmed the cache. Its context ends if the load fails.
func (b *cacheBench) underLoad(ctx context.Context, l load, percent int, use func(context.Context, session) error) error {
	return b.withServer(ctx, thinbd, b.disk, true, func(s *server) error {
		r, err := dialReader(s.socket)
		if err != nil {
			return err
		}
		ctx, fail := context.WithCancelCause(ctx)
		go func() { fail(r.run(afterEachLeaf(b.leaves, l.source(b.leaves)))) }()
		defer r.conn.Close()

		live := session{r, control.NewClient(s.control)}
		if err := live.awaitReads(ctx, b.leaves+b.warmUp(percent)); err != nil {
			return err
		}
		return use(ctx, live)
	}, "--cache", fmt.Sprint(b.cacheBytes(percent)))
}

func (s session) awaitReads(ctx context.Context, n int) (err error) {
	for goal := s.reader.done.Load() + int64(n); err == nil && s.reader.done.Load() < goal; {
		err = sleep(ctx, 10*time.Millisecond)
	}
	return err
}

// span is a number of reads and the time that they took.
type span struct {
	reads int64
	took  time.Duration
}

func (s span) iops() float64 { return float64(s.reads) / s.took.Seconds() }

// during adds to total what is read while f runs.
func (s session) during(total *span, f func() error) error {
	start, reads := time.Now(), s.reader.done.Load()
	err := f()
	total.reads += s.reader.done.Load() - reads
	total.took += time.Since(start)
	return err
}

func (b *cacheBench) measure(ctx context.Context, l load, percent int) (p point, err error) {
	err = b.underLoad(ctx, l, percent, func(ctx context.Context, s session) error {
		before, err := s.control.Status(ctx)
		if err != nil {
			return err
		}
		var got span
		if err := s.during(&got, func() error { return sleep(ctx, b.period) }); err != nil {
			return err
		}
		after, err := s.control.Status(ctx)
		if err != nil {
			return err
		}
		// The server's count of hits would have a request twice if it looked twice.
		p = point{got.iops(), max(0, 1-float64(after.Cache.Misses-before.Cache.Misses)/float64(got.reads))}
		return nil
	})
	return p, err
}

func (b *cacheBench) median(l load, percent int) point {
	points := b.points[pointKey{l.name, percent}]
	return point{
		medianOf(points, func(p point) float64 { return p.iops }),
		medianOf(points, func(p point) float64 { return p.hitRatio }),
	}
}

func (b *cacheBench) printCurves() {
	t := newTable("Cache ÷ map", "MiB")
	for _, l := range loads {
		t.header = append(t.header, l.name+": IOPS", "Hit ratio")
	}
	for _, percent := range b.percents {
		row := []string{fmt.Sprint(percent, "%"), fmt.Sprintf("%.2f", float64(b.cacheBytes(percent))/mib)}
		for _, l := range loads {
			p := b.median(l, percent)
			row = append(row, whole(p.iops), fmt.Sprintf("%.3f", p.hitRatio))
		}
		t.add(row...)
	}
	t.print()
	fmt.Printf("\nThe Zipf load sends %.0f%% of its reads to 1%% of the leaves, and %.0f%% to 10%%.\n",
		100*zipfShare(b.leaves/100, b.leaves), 100*zipfShare(b.leaves/10, b.leaves))
}
