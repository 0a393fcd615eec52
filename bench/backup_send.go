package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// transfer is one copy of a snapshot to another volume.
type transfer struct {
	took time.Duration
	// peaks has the most resident bytes of the first command, of the second, of the
	// source's server and of the target's. It has 0 where there is no such process.
	peaks [4]float64
}

// sendBench copies a snapshot between two volumes, each of which has a rig, and so a control socket, of its own.
type sendBench struct {
	from, to       *rig
	source, target string
	snapshot       string
}

func (b *backupBench) sends(ctx context.Context) (*table, error) {
	image, err := b.rawImage()
	if err != nil {
		return nil, err
	}
	second := *b.rig
	if second.sockets, err = os.MkdirTemp(b.sockets, ""); err != nil {
		return nil, err
	}
	s := sendBench{b.rig, &second, filepath.Join(b.disks, "source.img"), filepath.Join(b.disks, "target.img"), "disk@sent"}
	defer os.Remove(s.source)
	if _, err := b.runThinbd(ctx, "import", s.source, "disk", image); err != nil {
		return nil, err
	}
	if _, err := b.runThinbd(ctx, "snapshot", s.source, s.snapshot); err != nil {
		return nil, err
	}

	ways := []struct {
		name string
		run  func() (transfer, error)
	}{
		{"nbdcopy, both served", func() (transfer, error) {
			return s.served(ctx, func(from, to *server) (transfer, error) {
				return runPipeline(command(ctx, "nbdcopy", "--flush", "--destination-is-zero", from.uri(s.snapshot), to.uri("")))
			})
		}},
		{"send to receive, both served", func() (transfer, error) {
			return s.served(ctx, func(_, _ *server) (transfer, error) { return s.send(ctx) })
		}},
		{"send to receive, neither served", func() (transfer, error) { return s.send(ctx) }},
	}
	results := make([][]transfer, len(ways))
	err = b.inTurns(len(ways), func(_, i int) error {
		defer os.Remove(s.target)
		if _, err := output(command(ctx, b.thinbd, "create", s.target, "--size", strconv.FormatInt(b.imageSize(), 10))); err != nil {
			return err
		}
		unix.Sync()
		got, err := ways[i].run()
		results[i] = append(results[i], got)
		return err
	})
	if err != nil {
		return nil, err
	}

	t := newTable("A full copy, and peak memory in MiB", "MiB/s", "÷ nbdcopy", "nbdcopy or send", "receive", "Source's server", "Target's server")
	speed := func(r transfer) float64 { return b.speed(r.took) }
	for i, way := range ways {
		row := []string{way.name, whole(medianOf(results[i], speed)), ratio(medianOf(results[i], speed), medianOf(results[0], speed))}
		for process := range len(transfer{}.peaks) {
			cell := "-"
			if peak := medianOf(results[i], func(r transfer) float64 { return r.peaks[process] }); peak > 0 {
				cell = whole(peak / mib)
			}
			row = append(row, cell)
		}
		t.add(row...)
	}
	return t, nil
}

// served calls run while both volumes have fresh servers, and adds their memory to its result.
func (s sendBench) served(ctx context.Context, run func(from, to *server) (transfer, error)) (got transfer, err error) {
	err = s.from.withServer(ctx, thinbd, s.source, false, func(from *server) error {
		return s.to.withServer(ctx, thinbd, s.target, false, func(to *server) (err error) {
			if got, err = run(from, to); err != nil {
				return err
			}
			if got.peaks[2], err = from.peakMemory(); err != nil {
				return err
			}
			got.peaks[3], err = to.peakMemory()
			return err
		})
	})
	return got, err
}

func (s sendBench) send(ctx context.Context) (transfer, error) {
	return runPipeline(
		command(ctx, s.from.thinbd, "send", s.source, s.snapshot, "--control", s.from.controlSocket()),
		command(ctx, s.to.thinbd, "receive", s.target, "disk", "--control", s.to.controlSocket()))
}

// runPipeline runs one command, or two with a pipe between them as a shell would make it.
func runPipeline(commands ...*exec.Cmd) (got transfer, err error) {
	ends := make([]*os.File, len(commands)) // the end of the pipe that each inherits
	if len(commands) == 2 {
		if ends[1], ends[0], err = os.Pipe(); err != nil {
			return got, err
		}
		commands[0].Stdout, commands[1].Stdin = ends[0], ends[1]
	}
	var running sync.WaitGroup
	errs, start := make([]error, len(commands)), time.Now()
	for i, cmd := range commands {
		var stderr bytes.Buffer
		cmd.Stderr = &stderr
		errs[i] = cmd.Start()
		if ends[i] != nil {
			ends[i].Close()
		}
		if errs[i] == nil {
			running.Go(func() {
				var err error
				if got.peaks[i], err = waitForPeak(cmd); err != nil {
					errs[i] = fmt.Errorf("%s: %w\n%s", cmd, err, bytes.TrimSpace(stderr.Bytes()))
				}
			})
		}
	}
	running.Wait()
	got.took = time.Since(start)
	return got, errors.Join(errs...)
}

// waitForPeak waits for a process, and returns the most bytes that it was seen to have
// had resident. The figure from wait(2) would include the memory of this program.
func waitForPeak(cmd *exec.Cmd) (peak float64, err error) {
	exited := make(chan error)
	go func() { exited <- cmd.Wait() }()
	for {
		if now, err := memoryFigure(cmd.Process.Pid, "VmHWM:"); err == nil { // it fails once the process has ended
			peak = max(peak, now)
		}
		select {
		case err := <-exited:
			return peak, err
		case <-time.After(20 * time.Millisecond):
		}
	}
}
