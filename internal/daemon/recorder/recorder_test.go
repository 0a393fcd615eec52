package recorder

import (
	"bytes"
	"errors"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/sim/trace"
	"github.com/thinbd/thinbd/volume"
)

// flood is more than the buffers and a pipe hold together.
const flood = 4 * bufferSize

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func record(t *testing.T, path string, accesses uint64) *Recorder {
	t.Helper()
	r, err := Start(path, zerolog.Nop())
	must(t, err)
	for page := range accesses {
		r.Observe(volume.LeafAccess{Page: page, Write: page%3 == 0})
	}
	return r
}

// mustMatch holds a trace of record's accesses to the recorder's counts.
func mustMatch(t *testing.T, data []byte, recorded, dropped uint64) {
	t.Helper()
	reader, err := trace.NewReader(bytes.NewReader(data), trace.Options{})
	must(t, err)
	defer reader.Close()
	var n uint64
	for ; ; n++ {
		request, err := reader.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		must(t, err)
		if request.Key < n || request.Key > n+dropped || request.Write != (request.Key%3 == 0) {
			t.Fatalf("access %d is %+v", n, request)
		}
	}
	if got := reader.Info().Dropped; n != recorded || got != dropped {
		t.Errorf("the trace has %d accesses and %d dropped, want %d and %d", n, got, recorded, dropped)
	}
}

func newPipe(t *testing.T) (path string, reader *os.File) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "pipe")
	must(t, syscall.Mkfifo(path, 0o600))
	reader, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	must(t, err)
	t.Cleanup(func() { reader.Close() })
	return path, reader
}

func TestAFileGetsEveryAccess(t *testing.T) {
	path := filepath.Join(t.TempDir(), "trace")
	r := record(t, path, 5000)
	r.Close()
	data, err := os.ReadFile(path)
	must(t, err)
	mustMatch(t, data, 5000, 0)
	if got, want := r.Stats(), (Stats{File: path, Recorded: 5000}); got != want {
		t.Errorf("%+v", got)
	}
}

func TestASlowPipeIsToldWhatItLost(t *testing.T) {
	path, reader := newPipe(t)
	r := record(t, path, flood)
	read := make(chan []byte)
	go func() {
		data, _ := io.ReadAll(reader) // a short read fails the comparison
		read <- data
	}()
	r.Close()
	s := r.Stats()
	if s.Dropped == 0 || s.Recorded+s.Dropped != flood || s.Error != "" {
		t.Errorf("%+v", s)
	}
	mustMatch(t, <-read, s.Recorded, s.Dropped)
}

func TestAStuckOrBrokenPipeHoldsNothingUp(t *testing.T) {
	for _, broken := range []bool{false, true} {
		path, reader := newPipe(t)
		r := record(t, path, flood)
		if broken {
			must(t, reader.Close())
		}
		r.Close()
		<-r.done
		if s := r.Stats(); s.Recorded+s.Dropped != flood || s.Error == "" {
			t.Errorf("broken %t: %+v", broken, s)
		}
	}
}

// A limit on file size cuts a write short, as a full disk does.
func TestAFullDiskLeavesATraceThatCanBeRead(t *testing.T) {
	var limit syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit))
	signal.Ignore(syscall.SIGXFSZ)
	path := filepath.Join(t.TempDir(), "trace")
	must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 100_001, Max: limit.Max}))
	r := record(t, path, bufferSize)
	r.Close()
	must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit))

	s := r.Stats()
	if s.Recorded == 0 || s.Recorded+s.Dropped != bufferSize || !strings.Contains(s.Error, "too large") {
		t.Errorf("%+v", s)
	}
	data, err := os.ReadFile(path)
	must(t, err)
	mustMatch(t, data, s.Recorded, 0)
}

func TestWhatExistsIsLeftAlone(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, errors.Join(os.WriteFile("file", []byte("kept"), 0o600), os.Symlink("file", "link"),
		os.Symlink("nowhere", "dangling"), syscall.Mkfifo("pipe", 0o600)))
	for path, want := range map[string]string{
		"file": "exists", "link": "exists", "dangling": "exists", ".": "exists", "pipe": "nothing reads", "no/folder": "no such file",
	} {
		if _, err := Start(path, zerolog.Nop()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", path, err, want)
		}
	}
	if data, err := os.ReadFile("file"); string(data) != "kept" {
		t.Errorf("%q, %v", data, err)
	}

	pipe, _ := newPipe(t)
	for path, stays := range map[string]bool{pipe: true, "new": false} {
		must(t, record(t, path, 1).Discard())
		if _, err := os.Stat(path); (err == nil) != stays {
			t.Errorf("%s after Discard: %v", path, err)
		}
	}
}
