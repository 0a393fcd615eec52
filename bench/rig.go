package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	gib = 1 << 30

	blockSize = 4 * kib
	diskSize  = 1 << 40
)

// rig is what every benchmark needs: programs, job files and scratch space.
type rig struct {
	thinbd, configs string
	parent          string
	rounds          int
	quick           bool

	// Sockets have a folder of their own, as their paths must be short.
	disks, sockets string
	started        int // servers so far, which numbers their sockets
}

// controlSocket is where thinbd listens whenever it runs.
func (r *rig) controlSocket() string { return filepath.Join(r.sockets, "control") }

func (r *rig) addFlags(f *pflag.FlagSet) {
	f.StringVar(&r.thinbd, "thinbd", "thinbd", "the `PROGRAM` to measure; scripts/bench gives the one that it has built")
	f.StringVar(&r.configs, "configs", "configs", "the `FOLDER` of fio jobs; scripts/bench gives the checkout's")
	f.StringVar(&r.parent, "dir", "/var/tmp", "keep the disks, up to 10 GB, under this `FOLDER`")
	f.IntVar(&r.rounds, "rounds", 3, "measure `N` times, and print medians")
	f.BoolVar(&r.quick, "quick", false, "one round of small, short jobs, which tests the harness and proves nothing")
}

// run makes a command of a benchmark, whose scratch space lasts as long as it.
func (r *rig) run(benchmark func(context.Context) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, _ []string) (err error) {
		if r.rounds < 1 {
			return fmt.Errorf("--rounds is %d, and must be at least 1", r.rounds)
		}
		if r.quick {
			r.rounds = 1
		}
		if r.disks, err = os.MkdirTemp(r.parent, "thinbd-bench-"); err != nil {
			return fmt.Errorf("--dir: %w", err)
		}
		defer func() { err = errors.Join(err, os.RemoveAll(r.disks)) }()
		if r.sockets, err = os.MkdirTemp("", "thinbd-sockets-"); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(r.sockets)) }()
		before := readProcessorTime()
		if err := benchmark(cmd.Context()); err != nil {
			return err
		}
		if steal, ok := readProcessorTime().stealSince(before); ok {
			fmt.Printf("\nSteal: this machine's host withheld %.0f%% of its processor time.\n", 100*steal)
		}
		return nil
	}
}

// inTurns calls measure for each of n subjects in each round. Each round starts
// with the next subject, so that none always goes first.
func (r *rig) inTurns(n int, measure func(round, subject int) error) error {
	for round := range r.rounds {
		for turn := range n {
			if err := measure(round, (round+turn)%n); err != nil {
				return err
			}
		}
	}
	return nil
}

// timed returns how long f took.
func timed(f func() error) (time.Duration, error) {
	start := time.Now()
	err := f()
	return time.Since(start), err
}

// choose returns the named members of all in their own order, or all if none is named.
func choose[T any](flag string, all []T, names []string, nameOf func(T) string) ([]T, error) {
	var chosen []T
	var known []string
	for _, member := range all {
		known = append(known, nameOf(member))
		if len(names) == 0 || slices.Contains(names, nameOf(member)) {
			chosen = append(chosen, member)
		}
	}
	for _, name := range names {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("%s: %q is not one of %v", flag, name, known)
		}
	}
	return chosen, nil
}

// newRand returns the same sequence in every run.
func newRand() *rand.Rand { return rand.New(rand.NewPCG(1, 2)) }

// sleep returns early, with the cause, if ctx ends.
func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
