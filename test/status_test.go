package test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
)

type recentLoad struct {
	Seconds  float64  `json:"seconds"`
	Requests int64    `json:"requests"`
	ReadIOPS float64  `json:"read_iops"`
	Latency  *float64 `json:"latency_mean_seconds"`
	HitRatio *float64 `json:"hit_ratio"`
}

func TestRecentFiguresForgetAnEarlierLoad(t *testing.T) {
	slow(t)
	t.Parallel() // Its hits follow from its own requests alone.
	disk, from := fragmentedVolume(t, 4*gib, mib)
	s := serve(t, disk, "--cache", "256K")
	read := func() {
		fio(t, s.uri, "--rw=randread", "--bs=4k", fmt.Sprint("--offset=", from), "--io_size=20m", "--norandommap")
	}
	recent := func() recentLoad {
		return runJSON[struct{ Recent recentLoad }](t, thinbdPath(t), "status", disk, "--json").Recent
	}

	read()
	if r := recent(); r.ReadIOPS <= 0 || r.Latency == nil || *r.Latency <= 0 || r.HitRatio == nil || *r.HitRatio > 0.5 {
		t.Errorf("with a small cache:\n%s", run(t, thinbdPath(t), "status", disk, "--json"))
	}
	s.resize(2 * mib)
	read()
	waitFor(t, "the figures to fall to idle", func() bool {
		r := recent()
		return r == recentLoad{Seconds: r.Seconds} && r.Seconds >= 10
	})

	read()
	out := run(t, thinbdPath(t), "status", disk)
	if !strings.Contains(out, "100.0% of lookups in the last ") || strings.Contains(out, "100.0% of lookups since start") {
		t.Errorf("with a cache that holds the map:\n%s", out)
	}
}

func TestWatch(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "1G")
	// watch reads lines until one is the last, calls end, and returns how the command ended.
	watch := func(last func(line string) bool, end func(*os.Process), flags ...string) (status int, stderr string) {
		var errs strings.Builder
		cmd := command(t, thinbdPath(t), append([]string{"status", s.disk, "--watch"}, flags...)...)
		cmd.Stderr = &errs
		out, err := cmd.StdoutPipe()
		must(t, err)
		must(t, cmd.Start())
		for lines, done := bufio.NewReader(out), false; !done; {
			line, err := lines.ReadString('\n')
			must(t, err)
			done = last(line)
		}
		end(cmd.Process)
		_, err = io.Copy(io.Discard, out)
		must(t, err)
		_ = cmd.Wait() // the exit status tells
		return cmd.ProcessState.ExitCode(), errs.String()
	}

	status, stderr := watch(func(line string) bool {
		var got serverStatus
		must(t, json.Unmarshal([]byte(line), &got))
		if got.MappedBytes == 0 {
			qemuIO(t, s.uri, "write 0 4K")
		}
		return got.MappedBytes == blockSize
	}, func(p *os.Process) { must(t, p.Signal(os.Interrupt)) }, "--json")
	if status != 0 || stderr != "" {
		t.Errorf("after an interrupt: status %d, %q", status, stderr)
	}

	screens := 0
	status, stderr = watch(func(line string) bool {
		if strings.Contains(line, "\x1b") {
			t.Errorf("a pipe was sent %q", line)
		}
		if line == "Health     ok\n" {
			screens++
		}
		return screens == 2
	}, func(*os.Process) { s.stop() })
	if status != 1 || !strings.Contains(stderr, "lost the server of ") {
		t.Errorf("after the server's end: status %d, %q", status, stderr)
	}
}
