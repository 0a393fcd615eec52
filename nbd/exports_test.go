package nbd

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// shelf is a set of exports that counts those that are open. The empty name
// reaches "a", names with an @ are read-only, and "broken" cannot be opened.
type shelf struct {
	disks map[string]*memDisk
	open  atomic.Int64

	mu     sync.Mutex // guards client
	client Client     // the latest
}

func newShelf(names ...string) *shelf {
	s := &shelf{disks: make(map[string]*memDisk)}
	for _, name := range names {
		s.disks[name] = newMemDisk(2 * blockSize)
	}
	return s
}

func (s *shelf) Names() []string { return slices.Sorted(maps.Keys(s.disks)) }

func (s *shelf) Open(name string, client Client) (Export, error) {
	s.mu.Lock()
	s.client = client
	s.mu.Unlock()
	if name == "" {
		name = "a"
	}
	d, ok := s.disks[name]
	switch {
	case name == "broken":
		return Export{}, errors.New("a secret cause")
	case !ok:
		return Export{}, fmt.Errorf("a secret cause: %w", fs.ErrNotExist)
	}
	s.open.Add(1)
	return Export{Name: name, Backend: fullDisk{d}, ReadOnly: strings.Contains(name, "@"), Close: func() error { s.open.Add(-1); return nil }}, nil
}

func (s *shelf) serve(t *testing.T, opts Options) *fixture {
	t.Helper()
	t.Cleanup(func() { s.expectOpen(t, 0) }) // runs after the shutdown
	return serveWith(t, opts, func(opts Options) (*Server, error) { return NewMultiServer(s, opts) })
}

func (s *shelf) expectOpen(t *testing.T, want int64) {
	t.Helper()
	if got := s.open.Load(); got != want {
		t.Errorf("%d exports are open, want %d", got, want)
	}
}

func (f *fixture) attachTo(name string) *client {
	f.t.Helper()
	c := f.greet(flagFixedNewstyle | flagNoZeroes)
	c.info(optGo, name)
	return c
}

func TestEachConnectionHasItsOwnExport(t *testing.T) {
	s := newShelf("a", "b", "a@1")
	f := s.serve(t, Options{})
	a, b, snapshot := f.attach(), f.attachTo("b"), f.attachTo("a@1")
	a.write(0, []byte("a"))
	b.write(0, []byte("b"))
	snapshot.do(header{cmd: cmdWrite, length: 1}, statusPerm)
	snapshot.do(header{cmd: cmdTrim, length: 1}, statusPerm)
	for name, want := range map[string]byte{"a": 'a', "b": 'b', "a@1": 0} {
		if got := s.disks[name].content()[0]; got != want {
			t.Errorf("%s holds %q", name, got)
		}
	}
	s.expectOpen(t, 3)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.client.PID != os.Getpid() {
		t.Errorf("the client is %+v", s.client)
	}
}

func TestAReadOnlyServerHasNoWritableExport(t *testing.T) {
	newShelf("a").serve(t, Options{ReadOnly: true}).attach().do(header{cmd: cmdWrite, length: 1}, statusPerm)
}

func TestAHandshakeLeavesNothingOpen(t *testing.T) {
	s := newShelf("a", "sizeless", "slow")
	sizing := newGate(s.disks["slow"], method("Size"))
	defer sizing.open()
	s.disks["sizeless"].size = -1
	f := s.serve(t, Options{})
	c := f.greet(flagFixedNewstyle)
	if got := c.info(optInfo, "", infoName)[infoName]; got != "a" {
		t.Errorf("the empty name reaches %q", got)
	}
	c.contexts(optListMetaContext)
	for name, want := range map[string]string{"missing": "no export is named", "broken": "not available", "sizeless": "not available"} {
		c.put(encodeOption(optGo, encodeInfo(name)))
		if got := string(c.expectOptionReply(optGo, repErrUnknown)); !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("%s: %q", name, got)
		}
		old := f.greet(flagFixedNewstyle)
		old.put(encodeOption(optExportName, []byte(name)))
		old.expectClosed()
	}
	s.expectOpen(t, 0)

	// This client is gone before it has the answer to GO.
	c.put(encodeOption(optGo, encodeInfo("slow")))
	sizing.await(t, 1)
	c.Close()
	sizing.open()
	eventually(t, "the connections end", func() bool { return f.connCount() == 0 })
	s.expectOpen(t, 0)
}

func TestAnExportOutlastsItsLastRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newShelf("a")
		syncing := newGate(s.disks["a"], method("Sync"))
		server, connect := pipeServer(t, s.disks["a"], Options{})
		server.exports = s
		c := connect()
		c.info(optGo, "")
		c.send(header{cmd: cmdFlush}, nil)
		c.Close()
		synctest.Wait()
		s.expectOpen(t, 1)
		syncing.open()
		synctest.Wait()
		s.expectOpen(t, 0)
	})
}

func TestAContextHoldsOnlyForItsExport(t *testing.T) {
	f := newShelf("a", "b").serve(t, Options{})
	for name, want := range map[string]status{"a": statusOK, "": statusOK, "b": statusInvalid} {
		c := f.greet(flagFixedNewstyle)
		c.put(encodeOption(optStructuredReply, nil))
		c.expectOptionReply(optStructuredReply, repAck)
		c.contexts(optSetMetaContext, allocationContext)
		c.info(optInfo, "b")
		c.info(optGo, name)
		c.ask(header{cmd: cmdBlockStatus, length: 1}, want)
	}
}

func TestGoNeverPromisesMoreThanTheExportHas(t *testing.T) {
	s := newShelf("a", "b")
	s.disks["b"].size = 4 * blockSize
	c := s.serve(t, Options{}).greet(flagFixedNewstyle)
	expectSize := func(opt option, name string, want uint64) {
		t.Helper()
		if got := be.Uint64([]byte(c.info(opt, name)[infoExport])); got != want {
			t.Errorf("%s has %d bytes, want %d", name, got, want)
		}
	}
	expectSize(optInfo, "a", 2*blockSize)
	expectSize(optInfo, "b", 4*blockSize)
	must(t, s.disks["b"].do("", 0, 0, func([]byte) { s.disks["b"].size = blockSize }))
	expectSize(optGo, "b", blockSize)
}

func TestALongListAndQuestionsAboutIt(t *testing.T) {
	s, d := newShelf(), newMemDisk(blockSize)
	for i := range 100_000 {
		s.disks[fmt.Sprint("disk@", i)] = d
	}
	c := s.serve(t, Options{}).greet(flagFixedNewstyle)
	c.put(encodeOption(optList, nil))
	names := s.Names()
	for _, want := range names {
		if got := c.expectOptionReply(optList, repServer); string(got[4:]) != want {
			t.Fatalf("listed %q, want %q", got, want)
		}
	}
	c.expectOptionReply(optList, repAck)
	for _, name := range names[:2*maxOptions] {
		c.info(optInfo, name)
	}
}

func TestOneExportsWaitingWritesDoNotHoldUpAnothers(t *testing.T) {
	s := newShelf("a", "b")
	s.disks["a"].hook, s.disks["b"].hook = fullUntil(new(atomic.Bool)), fullUntil(new(atomic.Bool))
	f := s.serve(t, Options{FullWait: time.Hour})
	a, b := f.attach(), f.attachTo("b")
	for i, c := range []*client{a, b} {
		c.send(header{cmd: cmdWrite, length: 1}, []byte{1})
		f.awaitWaiting(i + 1)
	}
	for _, c := range []*client{b, a} {
		c.send(header{cmd: cmdTrim, offset: blockSize, length: 1}, nil)
		c.expectReply(0, statusOK)
		c.expectReply(0, statusOK)
	}
	f.room.mu.Lock()
	defer f.room.mu.Unlock()
	if len(f.room.lines) > 0 {
		t.Errorf("%d lines are left", len(f.room.lines))
	}
}

func TestNewMultiServerRefuses(t *testing.T) {
	if _, err := NewMultiServer(nil, Options{}); err == nil {
		t.Error("it took no exports")
	}
	if _, err := NewMultiServer(newShelf(), Options{Name: "a"}); err == nil {
		t.Error("it took a name")
	}
}
