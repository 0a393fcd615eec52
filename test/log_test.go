package test

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// fullPipe returns a blocking pipe that is full of empty lines.
func fullPipe(t *testing.T) (reader, writer *os.File) {
	t.Helper()
	var fds [2]int
	must(t, unix.Pipe2(fds[:], unix.O_CLOEXEC))
	reader, writer = os.NewFile(uintptr(fds[0]), "reader"), os.NewFile(uintptr(fds[1]), "writer")
	t.Cleanup(func() { reader.Close(); writer.Close() })
	size, err := unix.FcntlInt(writer.Fd(), unix.F_GETPIPE_SZ, 0)
	must(t, err)
	_, err = writer.WriteString(strings.Repeat("\n", size))
	must(t, err)
	return reader, writer
}

// stoppedTerminal returns a terminal whose output is suspended, as by Ctrl-S.
func stoppedTerminal(t *testing.T) *os.File {
	t.Helper()
	_, terminal := openTerminal(t)
	must(t, unix.IoctlSetInt(int(terminal.Fd()), unix.TCXONC, unix.TCOOFF))
	return terminal
}

// serveInto starts a server of a new disk, and returns once it has greeted a client.
func serveInto(t *testing.T, stdout, stderr *os.File, disk string, flags ...string) (server *exec.Cmd, uri string) {
	t.Helper()
	socket := socketPath(t)
	server = command(t, thinbdPath(t), append([]string{"serve", disk, "--size", "1G", "--unix", socket}, flags...)...)
	server.Stdout, server.Stderr = stdout, stderr
	must(t, server.Start())
	waitFor(t, "the socket", func() bool {
		conn, err := net.Dial("unix", socket)
		return err == nil && conn.Close() == nil
	})
	uri = "nbd+unix:///?socket=" + socket
	nbdinfo(t, uri)
	return server, uri
}

func TestOutputThatNobodyReadsHoldsNothingUp(t *testing.T) {
	parallelCases(t, map[string]func(*testing.T) *os.File{
		"full pipe":        func(t *testing.T) *os.File { _, w := fullPipe(t); return w },
		"closed pipe":      func(t *testing.T) *os.File { r, w := fullPipe(t); r.Close(); return w },
		"stopped terminal": stoppedTerminal,
	}, func(t *testing.T, open func(*testing.T) *os.File) {
		output, disk := open(t), newPath(t)
		server, uri := serveInto(t, output, output, disk)
		qemuIO(t, uri, "write -P 7 0 4K", "read -P 7 0 4K")
		if flags, err := unix.FcntlInt(output.Fd(), unix.F_GETFL, 0); err != nil || flags&unix.O_NONBLOCK != 0 {
			t.Errorf("the shared descriptor has flags %#o (%v)", flags, err)
		}
		must(t, server.Process.Signal(syscall.SIGTERM))
		must(t, server.Wait())
		if !inspect(t, disk).Clean {
			t.Error("the volume was not closed cleanly")
		}

		failing := command(t, thinbdPath(t), "serve", disk, "--size", "2G", "--unix", socketPath(t))
		failing.Stderr = output
		if exit, ok := errors.AsType[*exec.ExitError](failing.Run()); !ok || exit.ExitCode() != 1 {
			t.Errorf("a server that cannot start ended with %v", failing.ProcessState)
		}
	})
}

func TestAReaderThatComesBackIsToldWhatItMissed(t *testing.T) {
	slow(t)
	const resizes = 4000 // each logs a line, and together they overfill the server's queue
	reader, writer := fullPipe(t)
	control := socketPath(t)
	server, _ := serveInto(t, nil, writer, newPath(t), "--control", control, "--log-format", "json")
	must(t, writer.Close())
	for i := range int64(resizes) {
		if code, reply := request(t, "unix", control, "PUT", "/v1/cache", fmt.Sprintf(`{"size_bytes": %d}`, mib+i%2*mib)); code >= 300 {
			t.Fatalf("got %d %s", code, reply)
		}
	}

	if _, text := request(t, "unix", control, "GET", "/metrics", ""); !regexp.MustCompile(`\nthinbd_log_dropped_lines_total [1-9]`).MatchString(text) {
		t.Fatal("the metric counts no dropped line") // and only the report of one ends the loop below
	}

	var dropped, kept int
	var last string
	for lines := bufio.NewScanner(reader); lines.Scan(); {
		if lines.Text() == "" {
			continue
		}
		var entry struct {
			Message string
			Lines   int
		}
		must(t, json.Unmarshal(lines.Bytes(), &entry))
		if last = entry.Message; strings.HasPrefix(last, "dropped log lines") {
			dropped += entry.Lines
			must(t, server.Process.Signal(syscall.SIGTERM))
		} else {
			kept++
		}
	}
	must(t, server.Wait())
	if dropped == 0 || dropped+kept < resizes || last != "stopped" {
		t.Errorf("%d lines came and %d were dropped, after %d resizes; the last was %q", kept, dropped, resizes, last)
	}
}

func TestLogAsJSON(t *testing.T) {
	s := serve(t, newPath(t), "--size", "1G", "--log-format", "json", "--log-level", "debug")
	nbdinfo(t, s.uri)
	s.stop()
	for _, line := range strings.Split(strings.TrimSpace(s.log()), "\n") {
		var entry struct{ Level, Time, Message string }
		if err := json.Unmarshal([]byte(line), &entry); err != nil || entry.Level == "" || entry.Time == "" || entry.Message == "" {
			t.Errorf("log line %q: %v", line, err)
		}
	}
}
