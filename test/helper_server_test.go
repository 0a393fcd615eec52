package test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// server is a "thinbd serve" command line, which can be started repeatedly.
type server struct {
	t      *testing.T
	under  []string // a command that runs the server, such as nohup; may be empty
	args   []string
	output string // folder for the stdout and stderr of the latest start

	disk   string
	socket string // empty unless serving on a unix socket
	uri    string // as the server printed it

	cmd    *exec.Cmd
	exited chan struct{} // closed once cmd has been waited for
}

// serve serves disk on a unix socket of its own.
func serve(t *testing.T, disk string, flags ...string) *server {
	t.Helper()
	return serveUnder(t, nil, disk, flags...)
}

// serveUnder is serve by way of a command that executes its arguments.
func serveUnder(t *testing.T, under []string, disk string, flags ...string) *server {
	t.Helper()
	socket := socketPath(t)
	s := startServer(t, under, disk, append(flags, "--unix", socket)...)
	s.socket = socket
	return s
}

// serveTCP serves disk on a free port of the loopback address.
func serveTCP(t *testing.T, disk string, flags ...string) *server {
	t.Helper()
	return startServer(t, nil, disk, append(flags, "--listen", "127.0.0.1:0")...)
}

func startServer(t *testing.T, under []string, disk string, flags ...string) *server {
	t.Helper()
	s := &server{t: t, under: under, disk: disk, args: append([]string{"serve", disk}, flags...), output: t.TempDir()}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("log of thinbd %q:\n%s", s.args, s.log())
		}
	})
	s.start()
	return s
}

// socketPath avoids t.TempDir, whose names can be too long for a socket.
func socketPath(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "thinbd")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "nbd.sock")
}

var uriLine = regexp.MustCompile(`URI: +(\S+)\n`)

// start returns once the server has printed its URI.
func (s *server) start() {
	t := s.t
	t.Helper()
	stdout, err := os.Create(filepath.Join(s.output, "stdout"))
	must(t, err)
	defer stdout.Close()
	stderr, err := os.Create(filepath.Join(s.output, "stderr"))
	must(t, err)
	defer stderr.Close()

	line := slices.Concat(s.under, []string{thinbdPath(t)}, s.args)
	cmd, exited := command(t, line[0], line[1:]...), make(chan struct{})
	cmd.Stdout, cmd.Stderr = stdout, stderr
	must(t, cmd.Start())
	go func() {
		_ = cmd.Wait() // stopWith reads the exit status
		close(exited)
	}()
	t.Cleanup(func() { <-exited })
	s.cmd, s.exited = cmd, exited

	waitFor(t, "the server to start", func() bool {
		select {
		case <-exited:
			t.Fatalf("the server did not start: %v", cmd.ProcessState)
		default:
		}
		return uriLine.MatchString(s.stdout())
	})
	s.uri = uriLine.FindStringSubmatch(s.stdout())[1]
}

// stop ends the server with SIGTERM, and demands exit status 0.
func (s *server) stop() {
	s.t.Helper()
	s.stopWith(syscall.SIGTERM)
}

func (s *server) stopWith(signal syscall.Signal) {
	s.t.Helper()
	must(s.t, s.cmd.Process.Signal(signal))
	<-s.exited
	if !s.cmd.ProcessState.Success() {
		s.t.Fatalf("the server's answer to %q: %v", signal, s.cmd.ProcessState)
	}
}

func (s *server) kill() {
	s.t.Helper()
	must(s.t, s.cmd.Process.Kill())
	<-s.exited
}

func (s *server) restart() {
	s.t.Helper()
	s.stop()
	s.start()
}

func (s *server) stdout() string { return readFile(s.t, filepath.Join(s.output, "stdout")) }
func (s *server) log() string    { return readFile(s.t, filepath.Join(s.output, "stderr")) }

type logEntry struct {
	Level, Message, Error string
	Percent               int64
	UsedBytes             int64 `json:"used_bytes"`
	CapacityBytes         int64 `json:"capacity_bytes"`
	LogRecords            int   `json:"log_records"`
}

// logged returns the entries with this message in the JSON log of the latest start.
func logged(s *server, message string) (entries []logEntry) {
	s.t.Helper()
	for line := range strings.Lines(s.log()) {
		if !strings.HasSuffix(line, "\n") {
			break // still being written
		}
		var e logEntry
		must(s.t, json.Unmarshal([]byte(line), &e))
		if e.Message == message {
			entries = append(entries, e)
		}
	}
	return entries
}

// awaitLogged is logged once there is such an entry, since the log is written in the background.
func awaitLogged(s *server, message string) (entries []logEntry) {
	s.t.Helper()
	waitFor(s.t, "the log to say: "+message, func() bool {
		entries = logged(s, message)
		return len(entries) > 0
	})
	return entries
}

// startLoad keeps unflushed random writes going to a part of the disk until
// the server or the test ends. It returns once they have begun to arrive.
func startLoad(t *testing.T, s *server, offset, length int64) {
	t.Helper()
	before := hostBytes(t, s.disk)
	s.writeUntilExit(offset, length, "--iodepth=16", "--rate_iops=10000")
	waitFor(t, "fio's writes", func() bool { return hostBytes(t, s.disk) > before+4*mib })
}

// writeUntilExit starts fio's random writes to a part of the disk, with more of its options.
func (s *server) writeUntilExit(offset, length int64, options ...string) {
	t := s.t
	t.Helper()
	load := command(t, "fio", fioArgs(s.uri, append(options, "--rw=randwrite", "--time_based",
		fmt.Sprint("--runtime=", lifetime.Seconds()), fmt.Sprint("--offset=", offset), fmt.Sprint("--size=", length))...)...)
	must(t, load.Start())
	exited, ended := s.exited, make(chan struct{})
	go func() {
		<-exited
		_ = load.Process.Kill() // fio may have noticed first
		_ = load.Wait()
		close(ended)
	}()
	t.Cleanup(func() { <-ended })
}

// memory returns a size that a file in the server's /proc folder gives.
func (s *server) memory(file, name string) int64 {
	s.t.Helper()
	text := readFile(s.t, fmt.Sprintf("/proc/%d/%s", s.cmd.Process.Pid, file))
	n, err := strconv.ParseInt(regexp.MustCompile(name + `:\s+(\d+) kB`).FindStringSubmatch(text)[1], 10, 64)
	must(s.t, err)
	return n * kib
}

// resident reads smaps_rollup, which unlike status is exact.
func (s *server) resident() int64 {
	s.t.Helper()
	return s.memory("smaps_rollup", "Rss")
}

// usedVolume returns a volume of 1 GiB with data in it.
func usedVolume(t *testing.T) string {
	t.Helper()
	s := serve(t, newPath(t), "--size", "1G")
	qemuIO(t, s.uri, "write -P 7 1M 2M")
	s.stop()
	return s.disk
}
