package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/volume"
)

const quickRequests = 2000

// replayBench counts the misses of several builds of thinbd on the public block traces.
type replayBench struct {
	*rig
	baselines []string
	folder    string
	percents  []int
	depth     int
}

// replayed is a trace, and what each build made of it.
type replayed struct {
	name     string
	requests int
	caches   []int64        // bytes, for each percentage
	builds   []replayResult // the baselines, then the build under test
}

type replayResult struct {
	volume control.Info
	misses []uint64 // for each cache
}

func replayCommand(r *rig) *cobra.Command {
	b := &replayBench{rig: r}
	cmd := &cobra.Command{
		Use:   "replay --baseline PROGRAM",
		Short: "Count the map's misses on public block traces, beside an older thinbd",
		Long: `Replay the block traces of docs/traces.md through a fragmented volume, and compare the leaves that
thinbd reads with those that an older build reads, in the same cache memory. For each trace and build:

  1. The build makes a volume. Every aligned 256 KiB that the trace touches is written once, at the
     trace's own offsets, 4 KiB at a time, in a random order that is the same for every build.
  2. For each size of cache, the build serves that volume from cold. Each request of the trace becomes
     a read of its first and last blocks, which need the same leaves as all of it. A write becomes a
     read too, since to overwrite a block does not change the map.
  3. The misses are those in the server's status.

Counts hardly depend on the machine's load, so each is taken once, whatever --rounds says.`,
		Example: `  git worktree add --detach ../thinbd-first 4e7e71d
  go build -C ../thinbd-first ./cmd/thinbd
  scripts/bench replay --baseline ../thinbd-first/thinbd`,
		Args: cobra.NoArgs,
		RunE: r.run(b.run),
	}
	f := cmd.Flags()
	f.StringArrayVar(&b.baselines, "baseline", nil, "compare with this `PROGRAM`; if repeated, the first is the one that all are compared with")
	f.StringVar(&b.folder, "traces", cmp.Or(os.Getenv("THINBD_TRACES"), "../shared/traces"), "the `FOLDER` of the traces, which THINBD_TRACES also names")
	f.IntSliceVar(&b.percents, "caches", []int{5, 10, 20}, "the sizes of the cache, as `PERCENTAGES` of the baseline's map")
	f.IntVar(&b.depth, "depth", queueDepth, "keep `N` reads in flight; 1 keeps the trace's exact order, and is slower")
	return cmd
}

func (b *replayBench) programs() []string { return append(slices.Clone(b.baselines), b.thinbd) }

func (b *replayBench) validate() error {
	switch {
	case len(b.baselines) == 0:
		return errors.New("--baseline must name an older thinbd; replay --help says how to build one")
	case b.depth < 1 || b.depth > queueDepth:
		return fmt.Errorf("--depth is %d, and must be from 1 to %d", b.depth, queueDepth)
	case slices.Min(b.percents) < 1 || slices.Max(b.percents) > 100:
		return errors.New("--caches must be from 1 to 100")
	}
	for _, program := range b.programs() {
		if _, err := exec.LookPath(program); err != nil {
			return err
		}
	}
	for _, t := range blockTraces {
		if _, err := os.Stat(filepath.Join(b.folder, t.file)); err != nil {
			return fmt.Errorf("the public traces are not part of thinbd: fetch them as docs/traces.md says, and name their folder with --traces: %w", err)
		}
	}
	return nil
}

func (b *replayBench) run(ctx context.Context) error {
	if err := b.validate(); err != nil {
		return err
	}
	limit := math.MaxInt
	if b.quick {
		limit, b.percents = quickRequests, b.percents[:1]
	}
	traces := make([]replayed, len(blockTraces))
	for i, t := range blockTraces {
		requests, err := t.load(b.folder, limit)
		if err != nil {
			return err
		}
		traces[i] = replayed{name: t.name, requests: len(requests)}
		writes, reads := layOut(requests), endBlocks(requests)
		for _, program := range b.programs() {
			if err := b.measure(ctx, &traces[i], program, writes, reads); err != nil {
				return fmt.Errorf("%s on %s: %w", t.name, program, err)
			}
		}
	}
	fmt.Println(b.describe(ctx, thinbd))
	names := buildNames(len(b.baselines))
	mapsTable(names, traces).print()
	missesTable(names, traces).print()
	return nil
}

// measure adds a build's result to t. The map of the first build decides the sizes of the cache.
func (b *replayBench) measure(ctx context.Context, t *replayed, program string, writes, reads []int64) error {
	r := *b.rig
	r.thinbd = program
	disk := filepath.Join(r.disks, "replay.img")
	defer os.Remove(disk)
	if err := r.createDisk(ctx, thinbd, disk); err != nil {
		return err
	}
	serve := func(cmd nbdCommand, offsets []int64, depth int, flags ...string) (status control.Status, err error) {
		err = r.withServer(ctx, thinbd, disk, false, func(s *server) error {
			if err := s.pipeline(ctx, cmd, offsets, depth); err != nil {
				return err
			}
			status, err = control.NewClient(s.control).Status(ctx)
			return err
		}, flags...)
		return status, err
	}

	progress(fmt.Sprintf("%-12s  %s  writing %s blocks", t.name, program, whole(float64(len(writes)))))
	built, err := serve(cmdWrite, writes, queueDepth)
	if err != nil {
		return err
	}
	if len(t.builds) == 0 {
		for _, percent := range b.percents {
			t.caches = append(t.caches, max(volume.MinCacheSize, built.TreePages*int64(percent)/100*blockSize))
		}
	}
	result := replayResult{volume: built.Info}
	for _, cache := range t.caches {
		status, err := serve(cmdRead, reads, b.depth, "--read-only", "--cache", fmt.Sprint(cache))
		if err != nil {
			return err
		}
		result.misses = append(result.misses, status.Cache.Misses)
		progress(fmt.Sprintf("%-12s  %s  %d KiB of cache: %s misses", t.name, program, cache/kib, whole(float64(status.Cache.Misses))))
	}
	t.builds = append(t.builds, result)
	return nil
}
