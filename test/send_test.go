package test

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func sent(t *testing.T, path string, args ...string) string {
	t.Helper()
	return run(t, thinbdPath(t), append([]string{"send", path}, args...)...)
}

// transfer is a send or a receive whose stream the test moves by hand.
type transfer struct {
	t              *testing.T
	cmd            *exec.Cmd
	in             io.WriteCloser
	out            io.Reader
	stdout, stderr strings.Builder
}

// startReceive returns once the command has taken all but a pipe's worth of start, or has ended.
func startReceive(t *testing.T, start string, args ...string) *transfer {
	t.Helper()
	x := &transfer{t: t, cmd: command(t, thinbdPath(t), append([]string{"receive"}, args...)...)}
	x.cmd.Stdout, x.cmd.Stderr = &x.stdout, &x.stderr
	var err error
	x.in, err = x.cmd.StdinPipe()
	must(t, err)
	must(t, x.cmd.Start())
	_, _ = io.WriteString(x.in, start) // a refusal closes the pipe
	return x
}

// startSend returns once the stream has begun.
func startSend(t *testing.T, args ...string) *transfer {
	t.Helper()
	x := &transfer{t: t, cmd: command(t, thinbdPath(t), append([]string{"send"}, args...)...)}
	x.cmd.Stderr = &x.stderr
	var err error
	x.out, err = x.cmd.StdoutPipe()
	must(t, err)
	must(t, x.cmd.Start())
	_, err = io.ReadFull(x.out, make([]byte, 1))
	must(t, err)
	return x
}

// expect waits for the command's end, and demands a status, which is -1 after a kill, and a text in its output.
func (x *transfer) expect(status int, text string) {
	x.t.Helper()
	_ = x.cmd.Wait() // the status tells
	if got, said := x.cmd.ProcessState.ExitCode(), x.stdout.String()+x.stderr.String(); got != status || !strings.Contains(said, text) {
		x.t.Fatalf("%q: status %d and %q; want %d and %q", x.cmd.Args[1:], got, said, status, text)
	}
}

func expectReceive(t *testing.T, stream, path, disk string, status int, text string) {
	t.Helper()
	x := startReceive(t, stream, path, disk)
	must(t, x.in.Close())
	x.expect(status, text)
}

// twoStreams returns a full stream of @a, and an incremental one of @b. Both are longer than any buffer.
func twoStreams(t *testing.T) (full, incremental string) {
	s := serve(t, newPath(t), "--size", "16M")
	qemuIO(t, s.uri, "write -P 1 0 8M")
	thinbd(t, "snapshot", s.disk, "default@a")
	qemuIO(t, s.uri, "write -P 2 4M 8M")
	thinbd(t, "snapshot", s.disk, "default@b")
	s.stop()
	return sent(t, s.disk, "default@a"), sent(t, s.disk, "default@b", "--since", "a")
}

func TestDiffSendAndReceive(t *testing.T) {
	servedOrNot(t, "8M", func(t *testing.T, s *server, withServer func(func())) {
		withServer(func() { qemuIO(t, s.uri, "write -P 1 0 3M") })
		thinbd(t, "snapshot", s.disk, "default@a")
		thinbd(t, "grow", s.disk, "9M")
		withServer(func() { qemuIO(t, s.uri, "write -P 2 4k 8k", "discard 1M 1M", "write -P 2 8M 4k") })
		thinbd(t, "snapshot", s.disk, "default@b")

		type difference struct {
			Offset int64 `json:"offset_bytes"`
			Length int64 `json:"length_bytes"`
			Zero   bool
		}
		got := runJSON[[]difference](t, thinbdPath(t), "diff", s.disk, "default@a", "default", "--json")
		if want := []difference{{4096, 8192, false}, {mib, mib, true}, {8 * mib, 4096, false}}; !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
		if got := run(t, thinbdPath(t), "diff", s.disk, "default@b", "default", "--json"); got != "[]\n" {
			t.Errorf("no difference is %q", got)
		}
		if got := run(t, thinbdPath(t), "diff", s.disk, "default@a", "default@b"); !strings.HasSuffix(got, " 4096  data\nIn all, 12 KiB of data and 1 MiB of zeros\n") {
			t.Errorf("diff prints %q", got)
		}

		expectReceive(t, sent(t, s.disk, "default@a"), s.disk, "copy", 0, "Received copy@a")
		expectReceive(t, sent(t, s.disk, "default@b", "--since", "default@a"), s.disk, "copy", 0, "Received copy@b")
		if a, b := listed(t, s.disk, "default@b"), listed(t, s.disk, "copy@b"); a.ID != b.ID || a.MappedBytes != b.MappedBytes || a.SizeBytes != b.SizeBytes {
			t.Errorf("sent %+v, and received %+v", a, b)
		}
		withServer(func() { expectSameImage(t, s.uri, s.export("copy")) })

		failsWith(t, 1, "no origin in common", "diff", s.disk, "default@a", "copy@b", "--json")
		failsWith(t, 1, "no origin in common", "send", s.disk, "copy@b", "--since", "default@a")
		failsWith(t, 1, "default@missing", "send", s.disk, "default@b", "--since", "missing")
		failsWith(t, 1, "DISK@a", "diff", s.disk, "a", "b")
		failsWith(t, 2, "not a snapshot", "send", s.disk, "default")
		failsWith(t, 2, "--since is empty", "send", s.disk, "default@b", "--since=")
		if r := try(t, "sh", "-c", `"$0" send "$1" default@a > /dev/full`, thinbdPath(t), s.disk); r.status != 1 || !strings.HasSuffix(r.stderr, "no space left on device\n") {
			t.Errorf("a send to a full device: %+v", r)
		}
	})
}

func TestABadStreamChangesNothing(t *testing.T) {
	servedOrNot(t, "1M", func(t *testing.T, s *server, withServer func(func())) {
		full, incremental := twoStreams(t)
		_, foreign := twoStreams(t)
		expectReceive(t, incremental, s.disk, "copy", 1, "receive a full stream first")
		expectReceive(t, full[:len(full)/2], s.disk, "copy", 1, "cut short")
		expectNames(t, s.disk, "default")
		expectReceive(t, full, s.disk, "copy", 0, "copy@a")

		for cause, stream := range map[string]string{
			"it is empty":       "",
			"is not from":       "something else",
			"gzip -d":           "\x1f\x8b\x08 and so on",
			"a qcow2 image":     "QFI\xfb and so on",
			"cut short":         incremental[:len(incremental)-64],
			"checksum is wrong": incremental[:mib] + "x" + incremental[mib+1:],
			"another base":      foreign,
		} {
			expectReceive(t, stream, s.disk, "copy", 1, cause)
		}
		// A refusal does not wait for the rest of the stream.
		startReceive(t, full[:4096], s.disk, "default").expect(1, "makes a new disk")
		expectReceive(t, full, s.disk, "default", 1, "send --since")
		expectReceive(t, full, s.disk, "copy", 1, "copy@a already exists; if it came from this stream")
		expectReceive(t, full, s.disk, "a/b", 2, "a/b")
		withServer(func() { qemuIO(t, s.export("copy"), "write 0 4k") })
		expectReceive(t, incremental, s.disk, "copy", 1, "has changed since its base")
		expectNames(t, s.disk, "copy copy@a default")

		thinbd(t, "rollback", s.disk, "copy@a")
		expectReceive(t, incremental, s.disk, "copy", 0, "copy@b")
		withServer(func() { s.expectContent("copy", "read -P 1 0 4M", "read -P 2 4M 8M") })
	})
}

func TestAStreamWithoutATrailerIsNotVerified(t *testing.T) {
	t.Parallel()
	const cephs = "rbd diff v1\n" + "t\x01\x00\x00\x00a" + "s\x00\x00\x10\x00\x00\x00\x00\x00" + "e"
	path := newPath(t)
	expectReceive(t, cephs[:len(cephs)-1], path, "disk", 1, "cut short")
	assertEmpty(t, filepath.Dir(path))
	expectReceive(t, cephs, path, "disk", 0, "could not be verified")
	expectNames(t, path, "disk disk@a")
}

func TestAReceiveThatIsEndedCanBeRepeated(t *testing.T) {
	servedOrNot(t, "1M", func(t *testing.T, s *server, withServer func(func())) {
		full, incremental := twoStreams(t)
		for i, stream := range []string{full, incremental} {
			before := []string{"default", "copy copy@a default"}[i]
			x := startReceive(t, stream[:6*mib], s.disk, "copy")
			must(t, x.cmd.Process.Signal(os.Interrupt))
			x.expect(1, "interrupted")
			x = startReceive(t, stream[:6*mib], s.disk, "copy")
			must(t, x.cmd.Process.Kill())
			x.expect(-1, "")
			expectNames(t, s.disk, before)
			expectReceive(t, stream, s.disk, "copy", 0, "Received")
		}
		withServer(func() {
			s.expectContent("copy@b", "read -P 1 0 4M", "read -P 2 4M 8M")
			waitFor(t, "the unfinished data to be freed", func() bool { return status(t, s.disk).DataBytes == 16*mib })
		})
	})
}

func TestAServerThatEndsDuringStreams(t *testing.T) {
	parallelCases(t, map[string]syscall.Signal{"stopped": syscall.SIGTERM, "killed": syscall.SIGKILL}, func(t *testing.T, signal syscall.Signal) {
		full, incremental := twoStreams(t)
		s := serve(t, newPath(t), "--size", "1M")
		expectReceive(t, full, s.disk, "copy", 0, "copy@a")
		send, receive := startSend(t, s.disk, "copy@a"), startReceive(t, incremental[:6*mib], s.disk, "copy")
		if signal == syscall.SIGKILL {
			s.kill()
			receive.expect(1, "closed the connection")
		} else {
			s.stop()
			receive.expect(1, "the server is stopping")
		}
		_, err := io.Copy(io.Discard, send.out)
		must(t, err)
		send.expect(1, "stop")
		inspect(t, s.disk)
		expectNames(t, s.disk, "copy copy@a default")
		expectReceive(t, incremental, s.disk, "copy", 0, "copy@b")
		inspect(t, s.disk)
	})
}

func TestWhatIsBeingSentCannotBeDeleted(t *testing.T) {
	servedOrNot(t, "1M", func(t *testing.T, s *server, _ func(func())) {
		full, incremental := twoStreams(t)
		expectReceive(t, full, s.disk, "copy", 0, "copy@a")
		expectReceive(t, incremental, s.disk, "copy", 0, "copy@b")
		x := startSend(t, s.disk, "copy@b", "--since", "a")
		failsWith(t, 1, "send or export", "delete", s.disk, "copy@a")
		failsWith(t, 1, "send or export", "delete", s.disk, "copy@b")
		must(t, x.cmd.Process.Kill())
		x.expect(-1, "")
		waitFor(t, "the send to end", func() bool { return listed(t, s.disk, "copy@b").Clients == 0 })
		thinbd(t, "delete", s.disk, "copy@a", "copy@b")
	})
}

func TestSendAndReceiveWithinOneVolume(t *testing.T) {
	slow(t)
	t.Parallel()
	full, _ := twoStreams(t)
	path := newPath(t)
	expectReceive(t, full, path, "disk", 0, "disk@a")
	pipeline := []string{"-c", `"$0" send "$1" disk@a | "$0" receive "$1" copy`, thinbdPath(t), path}
	if r := try(t, "sh", pipeline...); r.status != 1 || !strings.Contains(r.stderr, "serve it first") {
		t.Errorf("without a server: %+v", r)
	}
	s := serve(t, path, "--name", "taken@a")
	run(t, "sh", pipeline...)
	s.expectContent("copy@a", "read -P 1 0 8M")
	expectReceive(t, full, path, "taken", 1, "the server's --name")
}
