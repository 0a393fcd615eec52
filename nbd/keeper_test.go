package nbd

import (
	"context"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

func encodeKeeper(token byte, label string) []byte {
	data := make([]byte, tokenSize)
	data[tokenSize-1] = token
	return encodeOption(optKeeper, append(data, label...))
}

// introduce returns a keeper that has yet to choose an export.
func (f *fixture) introduce(token byte, label string) *client {
	f.t.Helper()
	c := f.greet(flagFixedNewstyle | flagNoZeroes)
	c.put(encodeKeeper(token, label))
	c.expectOptionReply(optKeeper, repAck)
	return c
}

// keep returns a keeper that the server has begun to serve.
func (f *fixture) keep(token byte, export string) *client {
	f.t.Helper()
	c := f.introduce(token, "keeper")
	c.info(optGo, export)
	c.do(header{cmd: cmdRead}, statusOK)
	return c
}

func (d *memDisk) grow(size int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.size = size
}

func TestALabelIsMadePrintable(t *testing.T) {
	longest := strings.Repeat("é", maxLabelSize/2)
	for label, want := range map[string]string{
		"/dev/nbd0 on myhost":    "/dev/nbd0 on myhost",
		"a\x1b[2J\nb\x00\u202ec": "a?[2J?b??c",
		" ":                      noLabel,
		longest:                  longest,
	} {
		s := newShelf("a")
		f := s.serve(t, Options{})
		c := f.introduce(1, label)
		c.info(optGo, "")
		c.do(header{cmd: cmdFlush}, statusOK)
		s.mu.Lock()
		if got := f.Stats().Clients[0]; got.Label != want || got.Export != "a" || s.client.Label != want {
			t.Errorf("%q: the statistics have %+v, and Open got %+v", label, got, s.client)
		}
		s.mu.Unlock()
	}
}

func TestATokenReplacesOnlyItsOwnConnectionToTheExport(t *testing.T) {
	f := newShelf("a", "b").serve(t, Options{})
	old := f.keep(1, "")
	others := []*client{f.keep(2, "a"), f.keep(1, "b"), f.attach()}
	successor := f.introduce(1, "keeper")
	successor.info(optInfo, "a")
	old.write(0, []byte("a question ends nothing"))

	successor.info(optGo, "a")
	old.expectClosed()
	for _, c := range append(others, successor) {
		c.write(0, []byte("still served"))
	}
}

func TestAnAbandonedHandshakeDoesNotEndItsSuccessor(t *testing.T) {
	f := newShelf("a").serve(t, Options{})
	abandoned := f.introduce(1, "keeper")
	present := f.keep(1, "a")
	abandoned.put(encodeOption(optGo, encodeInfo("a")))
	abandoned.expectClosed()
	present.write(0, []byte("still served"))
}

func TestASuccessorWaitsForAWriteInTheBackend(t *testing.T) {
	d := newMemDisk(blockSize)
	g := newGate(d, func(c call) bool { return c.method == "WriteAt" && c.length == int64(len("older")) })
	defer g.open()
	f := serve(t, d, Options{})
	old := f.keep(1, "")
	old.send(header{cmd: cmdWrite, length: 5}, []byte("older"))
	g.await(t, 1)

	// The keeper gives up one attempt, and the next must still wait for the first connection.
	impatient := f.introduce(1, "keeper")
	impatient.put(encodeOption(optGo, encodeInfo("")))
	old.expectClosed()
	successor := f.introduce(1, "keeper")
	successor.put(encodeOption(optExportName, nil))
	successor.send(header{cmd: cmdWrite, length: 6}, []byte("newest"))
	impatient.expectClosed()
	eventually(t, "the attempt has ended", func() bool { return f.connCount() == 2 })
	if clients := f.Stats().Clients; len(clients) != 1 {
		t.Errorf("served at once: %v", clients)
	}

	g.open()
	successor.get(make([]byte, 10))
	successor.expectReply(0, statusOK)
	successor.expectContent(0, []byte("newest"))
}

func TestGrowthEndsOnlyKeepersThatKnowASmallerSize(t *testing.T) {
	s := newShelf("a", "b")
	g := newGate(s.disks["a"], method("Sync"))
	defer g.open()
	f := s.serve(t, Options{})
	outgrown, plain, ofOtherDisk := f.keep(1, "a"), f.attach(), f.keep(2, "b")
	plain.do(header{cmd: cmdRead}, statusOK)
	outgrown.send(header{cmd: cmdFlush, cookie: 7}, nil)
	g.await(t, 1)
	s.disks["a"].grow(4 * blockSize)
	current := f.keep(3, "a")

	f.Grown("a", 4*blockSize)
	g.open()
	outgrown.expectReply(7, statusOK)
	outgrown.expectClosed()
	for _, c := range []*client{plain, ofOtherDisk, current} {
		c.write(0, []byte("still served"))
	}
	f.keep(1, "a").write(3*blockSize, []byte("in the new part"))
}

func TestGrowthDuringAHandshakeIsNotMissed(t *testing.T) {
	s := newShelf("a")
	f := s.serve(t, Options{})
	c := f.introduce(1, "keeper")
	c.info(optInfo, "a")
	s.disks["a"].grow(4 * blockSize)
	f.Grown("a", 4*blockSize)
	c.info(optGo, "a")
	c.expectClosed()
}

// endings are the ways in which the server ends the connection of keeper 1 to the
// empty name. Each returns once the connection has been told.
var endings = map[string]func(f *fixture){
	"shutdown": func(f *fixture) { f.beginShutdown(context.Background()) },
	"growth":   func(f *fixture) { f.Grown("", 1<<40) },
	"shutdown out of time": func(f *fixture) {
		ctx, cancel := context.WithCancel(context.Background())
		cancel()
		f.beginShutdown(ctx)
	},
	"replacement": func(f *fixture) {
		f.introduce(1, "keeper").put(encodeOption(optGo, encodeInfo("")))
		eventually(f.t, "the connection is replaced", func() bool { return f.logs.count("replacing") > 0 })
	},
}

func TestAnEndingLeavesWaitingWritesUnanswered(t *testing.T) {
	for name, end := range endings {
		for _, roomIsFull := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", room full ", roomIsFull), func(t *testing.T) {
				d := newMemDisk(blockSize)
				d.hook = fullUntil(new(atomic.Bool))
				f := serve(t, fullDisk{d}, Options{FullWait: time.Hour})
				if roomIsFull {
					all, _ := f.room.payloads.take(waitingSize)
					t.Cleanup(func() { f.room.payloads.give(all); f.room.payloads.shrink() })
				}
				// Another client has the turn, so the keeper's writes are never woken for a try.
				f.attach().send(header{cmd: cmdWrite, length: 1}, []byte{1})
				f.awaitWaiting(1)
				c := f.keep(1, "")
				for range maxInFlight + 10 {
					c.send(header{cmd: cmdWrite, length: 1}, []byte{2})
				}
				f.awaitWaiting(1 + maxInFlight)

				end(f)
				c.expectClosed()
				eventually(t, "the keeper's writes are dropped", func() bool { return f.Stats().WaitingWrites <= 1 })
			})
		}
	}
}

// endDuringFlush ends a connection while its FLUSH is in a backend that then fails.
func endDuringFlush(t *testing.T, end func(*fixture), failure error) *client {
	d := newMemDisk(blockSize)
	g := newGate(d, method("Sync"))
	defer g.open()
	wait := d.hook
	d.hook = func(c call) error {
		if err := wait(c); c.method != "Sync" {
			return err
		}
		return failure
	}
	f := serve(t, d, Options{})
	c := f.keep(1, "")
	c.send(header{cmd: cmdFlush}, nil)
	g.await(t, 1)
	end(f)
	return c
}

func TestABackendThatStopsTooFailsNoRequest(t *testing.T) {
	for name, end := range endings {
		for _, failure := range []error{os.ErrClosed, context.Canceled, syscall.ESHUTDOWN} {
			t.Run(fmt.Sprint(name, ", ", failure), func(t *testing.T) { endDuringFlush(t, end, failure).expectClosed() })
		}
	}
}

func TestAStopDoesNotHideAFailedFlush(t *testing.T) {
	endDuringFlush(t, endings["shutdown"], syscall.EIO).expectReply(0, statusIO)
}
