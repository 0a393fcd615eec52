package nbd

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience only turns a hang into a failure. The race detector on a busy machine needs much of it.
const patience = 3 * time.Minute

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for start := time.Now(); !ok(); time.Sleep(time.Millisecond) {
		if time.Since(start) > patience {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func noise(n int) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p)
	return p
}

// call is one call of a backend's method.
type call struct {
	method      string
	off, length int64
}

// memDisk is a backend with the required methods only. Past the end of data
// it forgets writes and reads nothing, so that a huge disk is cheap.
type memDisk struct {
	hook func(call) error // runs first in each call, and may block or fail it

	mu   sync.Mutex // guards data and size
	data []byte
	size int64
}

func newMemDisk(size int) *memDisk {
	return &memDisk{data: make([]byte, size), size: int64(size)}
}

func (d *memDisk) do(method string, off, length int64, f func(data []byte)) error {
	if d.hook != nil {
		if err := d.hook(call{method, off, length}); err != nil {
			return err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	end := int64(len(d.data))
	f(d.data[min(off, end):min(off+length, end)])
	return nil
}

func (d *memDisk) ReadAt(p []byte, off int64) (int, error) {
	return len(p), d.do("ReadAt", off, int64(len(p)), func(b []byte) { copy(p, b) })
}

func (d *memDisk) WriteAt(p []byte, off int64) (int, error) {
	return len(p), d.do("WriteAt", off, int64(len(p)), func(b []byte) { copy(b, p) })
}

func (d *memDisk) Size() (size int64, err error) {
	err = d.do("Size", 0, 0, func([]byte) { size = d.size })
	return size, err
}

func (d *memDisk) Sync() error { return d.do("Sync", 0, 0, func([]byte) {}) }

func (d *memDisk) content() []byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.data)
}

// fullDisk has every optional method.
type fullDisk struct{ *memDisk }

func wipe(b []byte) { clear(b) }

func (d fullDisk) Trim(off, n int64) error      { return d.do("Trim", off, n, wipe) }
func (d fullDisk) Zero(off, n int64) error      { return d.do("Zero", off, n, wipe) }
func (d fullDisk) Provision(off, n int64) error { return d.do("Provision", off, n, wipe) }

// Extent calls a block a hole if its first byte is zero.
func (d fullDisk) Extent(off, length int64) (n int64, allocated bool, err error) {
	err = d.do("Extent", off, length, func([]byte) {
		mapped := func(at int64) bool { return at < int64(len(d.data)) && d.data[at&^(blockSize-1)] != 0 }
		for allocated = mapped(off); n < length && mapped(off+n) == allocated; {
			n = min(length, n+blockSize-(off+n)%blockSize)
		}
	})
	return n, allocated, err
}

func (d fullDisk) TryReadAt(p []byte, off int64) bool {
	return d.do("TryReadAt", off, int64(len(p)), func(b []byte) { copy(p, b) }) == nil
}

func (d fullDisk) TryWriteAt(p []byte, off int64) bool {
	return d.do("TryWriteAt", off, int64(len(p)), func(b []byte) { copy(b, p) }) == nil
}

func (d fullDisk) TryReadEach(into [][]byte, offsets []int64, done []bool) {
	for i, p := range into {
		done[i] = d.TryReadAt(p, offsets[i])
	}
}

func (d fullDisk) TryWriteEach(data [][]byte, offsets []int64, done []bool) {
	for i, p := range data {
		done[i] = d.TryWriteAt(p, offsets[i])
	}
}

// bothPaths runs f with reads and writes served by workers, then inline.
func bothPaths(t *testing.T, size int, f func(t *testing.T, d *memDisk, b Backend)) {
	t.Run("workers", func(t *testing.T) { d := newMemDisk(size); f(t, d, d) })
	t.Run("inline", func(t *testing.T) { d := newMemDisk(size); f(t, d, fullDisk{d}) })
}

// gate holds up the calls that match, until it is opened.
type gate struct {
	entered chan struct{}
	open    func()
}

func newGate(d *memDisk, match func(call) bool) *gate {
	opened := make(chan struct{})
	g := &gate{make(chan struct{}, 4096), sync.OnceFunc(func() { close(opened) })}
	d.hook = func(c call) error {
		if !match(c) {
			return nil
		}
		if strings.HasPrefix(c.method, "Try") {
			return io.ErrNoProgress
		}
		g.entered <- struct{}{}
		select {
		case <-opened:
		case <-time.After(2 * patience):
		}
		return nil
	}
	return g
}

func (g *gate) await(t *testing.T, calls int) {
	t.Helper()
	eventually(t, "the calls reach the backend", func() bool { return len(g.entered) >= calls })
}

func method(name string) func(call) bool {
	return func(c call) bool { return c.method == name }
}

type logBuffer struct {
	mu  sync.Mutex // guards buf
	buf bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(p)
}

func (l *logBuffer) count(s string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.buf.String(), s)
}

// fixture is a server on a unix socket.
type fixture struct {
	*Server
	t    testing.TB
	addr net.Addr
	logs *logBuffer
}

func serve(t testing.TB, b Backend, opts Options) *fixture {
	t.Helper()
	return serveWith(t, opts, func(opts Options) (*Server, error) { return NewServer(b, opts) })
}

func serveWith(t testing.TB, opts Options, newServer func(Options) (*Server, error)) *fixture {
	t.Helper()
	f := &fixture{t: t, logs: new(logBuffer)}
	opts.Logger = zerolog.New(f.logs)
	var err error
	f.Server, err = newServer(opts)
	must(t, err)

	dir, err := os.MkdirTemp("", "nbd") // t.TempDir can be too long for a socket
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	l, err := net.Listen("unix", filepath.Join(dir, "s"))
	must(t, err)
	f.serveOn(l)
	return f
}

// serveOn adds a listener, which later clients use.
func (f *fixture) serveOn(l net.Listener) {
	f.addr = l.Addr()
	served := make(chan error, 1)
	go func() { served <- f.Serve(l) }()
	f.t.Cleanup(func() {
		must(f.t, f.Shutdown(context.Background()))
		must(f.t, <-served)
	})
}

func (f *fixture) connCount() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.conns)
}

func (f *fixture) poolMapped() bool {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	return f.pool.arena != nil
}

// exhaustPool takes the whole pool, as stalled clients could.
func (f *fixture) exhaustPool() {
	b, ok := f.pool.take(poolSize)
	if !ok {
		f.t.Fatal("the pool is in use")
	}
	f.t.Cleanup(func() { f.pool.give(b); f.pool.shrink() })
}

// beginShutdown returns once every connection has been told to stop.
func (f *fixture) beginShutdown(ctx context.Context) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f.Shutdown(ctx) }()
	<-f.stopping
	f.connCount() // waits for the lock that Shutdown holds meanwhile
	return done
}

// usage is what all connections hold.
type usage struct{ inFlight, borrowed int }

func (f *fixture) usage() (u usage) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for c := range f.conns {
		c.mu.Lock()
		u.inFlight += c.inFlight
		u.borrowed += c.borrowed
		c.mu.Unlock()
	}
	return u
}
