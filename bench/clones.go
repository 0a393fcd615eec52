package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"
)

// cloneBench compares thinbd's clones with qcow2 overlays.
type cloneBench struct {
	*rig
	imageSize int64 // of the data that every clone starts with
	depth     int   // snapshots under deep-read
	fleet     int   // connections in many-disks

	backing string // the image as qcow2, which nothing changes once it is written
	scratch string // a folder that lasts for one job
}

// contest is a job of configs/, and the contenders that run it. The others are compared with the first.
type contest struct {
	job        string
	contenders func(ctx context.Context, job string) ([]contender, error)
}

// contender is one way to serve a job.
type contender struct {
	name    string
	measure func(context.Context) (sample, error)
}

// standing is what a contender did in each round.
type standing struct {
	name    string
	samples []sample
}

func clonesCommand(r *rig) *cobra.Command {
	b := &cloneBench{rig: r, imageSize: gib, depth: 100, fleet: 64}
	var names []string
	cmd := &cobra.Command{
		Use:   "clones",
		Short: "Compare thinbd's clones with qcow2 overlays",
		Long: `Run fio on clones of an image that has 1 GiB of data, and on qcow2 overlays of the same image in qemu-nbd:

  clone-write  16 MiB of random writes to a fresh clone, 32 blocks at a time, and no block twice
  clone-fsync  the same, one at a time and each flushed
  clone-fill   as clone-write, but until every block of the image has been written
  deep-read    random reads after 100 rounds of a snapshot and 1 MiB of scattered writes, beside
               thinbd with the same writes and no snapshots, and a chain of 100 overlays
  many-disks   70% reads on 64 clones with a connection each, beside 64 connections to one disk that
               has no snapshot, and 64 overlays with a qemu-nbd each

qcow2 copies a cluster of 64 KiB at the first write to it, so it pays for that on most writes of
clone-write, and on one in 16 of clone-fill. The jobs that write therefore also run on overlays with
subclusters of 4 KiB (extended_l2=on,cluster_size=128k), which need no such copy but are not the default.

Everything is in the host's page cache. Host bytes are counted once the server has stopped, so they
include all the metadata that it had yet to write.`,
		Example: "  scripts/bench clones --jobs clone-write,deep-read --rounds 9",
		Args:    cobra.NoArgs,
		RunE:    r.run(func(ctx context.Context) error { return b.run(ctx, names) }),
	}
	cmd.Flags().StringSliceVar(&names, "jobs", nil, "run only these `JOBS`")
	return cmd
}

func (b *cloneBench) run(ctx context.Context, names []string) error {
	contests, err := choose("--jobs", []contest{
		{"clone-write", b.oneClone}, {"clone-fsync", b.oneClone}, {"clone-fill", b.oneClone},
		{"deep-read", b.deepRead}, {"many-disks", b.manyDisks},
	}, names, func(c contest) string { return c.job })
	if err != nil {
		return err
	}
	if b.quick {
		b.imageSize, b.depth, b.fleet = 4*mib, 2, 2
	}
	b.backing, b.scratch = filepath.Join(b.disks, "image.qcow2"), filepath.Join(b.disks, "scratch")
	if err := b.writeImage(ctx, qemuNBD, b.backing); err != nil {
		return err
	}

	tables := make([]*table, len(contests))
	for i, c := range contests {
		standings, err := b.hold(ctx, c)
		if err != nil {
			return err
		}
		tables[i] = standingsTable(c.job, standings)
	}
	fmt.Printf("%s\n\nOn an image of %s MiB, through the host's page cache; medians of %s.\n", b.describe(ctx, thinbd, qemuNBD),
		whole(float64(b.imageSize)/mib), count(b.rounds, "round"))
	for _, t := range tables {
		t.print()
	}
	return nil
}

// hold runs all rounds of a contest.
func (b *cloneBench) hold(ctx context.Context, c contest) (standings []standing, err error) {
	if err := os.Mkdir(b.scratch, 0o777); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.scratch)) }()
	contenders, err := c.contenders(ctx, c.job)
	if err != nil {
		return nil, err
	}
	standings = make([]standing, len(contenders))
	return standings, b.inTurns(len(contenders), func(round, i int) error {
		got, err := contenders[i].measure(ctx)
		if err != nil {
			return fmt.Errorf("%s: %w", contenders[i].name, err)
		}
		standings[i] = standing{contenders[i].name, append(standings[i].samples, got)}
		progress(fmt.Sprintf("round %d  %-11s  %-36s %9s IOPS", round+1, c.job, contenders[i].name, whole(got.iops)))
		return nil
	})
}

// writeImage makes a disk in p's format, and fills its start through p.
func (b *cloneBench) writeImage(ctx context.Context, p product, path string) error {
	if err := b.createDisk(ctx, p, path); err != nil {
		return err
	}
	return b.withServer(ctx, p, path, false, func(s *server) error {
		_, err := b.fio(ctx, s, "seq-write", b.sizeOption())
		return err
	})
}

// sizeOption keeps a job within the image.
func (b *cloneBench) sizeOption() string { return fmt.Sprint("size=", b.imageSize) }

// jobOptions cut the amount that a job writes too, if the image is too small for it.
func (b *cloneBench) jobOptions() []string {
	if b.quick {
		return []string{b.sizeOption(), fmt.Sprint("io_size=", b.imageSize/4)}
	}
	return []string{b.sizeOption()}
}

func standingsTable(job string, standings []standing) *table {
	t := newTable(job, "IOPS", "First row ÷ this", "p99.9, µs", "CPU a request, µs")
	writes := !slices.ContainsFunc(standings[0].samples, func(s sample) bool { return s.written == 0 })
	if writes {
		t.header = append(t.header, "New host bytes a byte written")
	}
	for _, s := range standings {
		iops := medianOf(s.samples, sample.rate)
		row := []string{
			s.name, whole(iops), ratio(medianOf(standings[0].samples, sample.rate), iops),
			whole(medianOf(s.samples, sample.tail)), tenths(medianOf(s.samples, sample.cost)),
		}
		if writes {
			row = append(row, fmt.Sprintf("%.3f", medianOf(s.samples, sample.amplification)))
		}
		t.add(row...)
	}
	return t
}
