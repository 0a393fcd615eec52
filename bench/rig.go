package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"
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

// command returns a process that ends with ctx, or with this program.
func command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	return cmd
}

// output runs cmd and returns what it printed. An error has its messages.
func output(cmd *exec.Cmd) ([]byte, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w\n%s", filepath.Base(cmd.Path), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return out, nil
}

// dropFromPageCache has the next reads of a file come from the medium.
func dropFromPageCache(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := f.Sync(); err != nil {
		return err
	}
	return os.NewSyscallError("fadvise", unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
}

// hostBytes returns the space that the host has allocated for a file.
func hostBytes(path string) (int64, error) {
	var st unix.Stat_t
	err := unix.Stat(path, &st)
	return st.Blocks * 512, os.NewSyscallError("stat", err)
}
