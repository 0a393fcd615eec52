package nbd

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// fullUntil is the hook of a disk that is full until room is set, as a trim sets it.
func fullUntil(room *atomic.Bool) func(call) error {
	return func(c call) error {
		switch c.method {
		case "Trim":
			room.Store(true)
		case "WriteAt", "TryWriteAt", "Provision":
			if !room.Load() {
				return syscall.ENOSPC
			}
		}
		return nil
	}
}

func (f *fixture) awaitWaiting(n int) {
	f.t.Helper()
	eventually(f.t, "the writes wait", func() bool { return f.Stats().WaitingWrites >= n })
}

func TestRequestsGoOnBehindWaitingWrites(t *testing.T) {
	for name, c := range map[string]struct{ writes, length int }{
		"more than there are workers":   {3 * maxWorkers, blockSize},
		"more than a connection holds":  {maxInFlight + 10, ownPieceSize + blockSize},
		"more than one piece at a time": {3, 3*pieceSize + 1},
	} {
		t.Run(name, func(t *testing.T) {
			want := noise(c.writes * c.length)
			d := newMemDisk(len(want) + blockSize)
			d.hook = fullUntil(new(atomic.Bool))
			f := serve(t, fullDisk{d}, Options{FullWait: time.Hour})
			writer := f.attach()
			for off := 0; off < len(want); off += c.length {
				writer.send(header{cmd: cmdWrite, flags: cmdFlagFUA, cookie: 1, offset: uint64(off), length: uint32(c.length)}, want[off:][:c.length])
			}
			f.awaitWaiting(c.writes)
			for _, client := range []*client{writer, f.attach()} {
				client.expectContent(0, make([]byte, pieceSize))
				client.do(header{cmd: cmdFlush}, statusOK)
			}

			writer.send(header{cmd: cmdTrim, cookie: 1, offset: uint64(len(want)), length: blockSize}, nil)
			for range c.writes + 1 {
				writer.expectReply(1, statusOK)
			}
			if !bytes.HasPrefix(d.content(), want) {
				t.Error("the writes did not all land")
			}
			eventually(t, "nothing is held", func() bool { return f.usage() == usage{} && len(f.workerSlots) == 0 })
			if f.Stats().WaitingWrites != 0 || f.room.payloads.arena != nil || f.logs.count("writes are waiting for space") != 1 {
				t.Errorf("%d writes still wait; the log has:\n%s", f.Stats().WaitingWrites, &f.logs.buf)
			}
		})
	}
}

func TestAFullWaitingRoomHoldsUpOnlyTheWritersConnection(t *testing.T) {
	d := newMemDisk(2 * blockSize)
	d.hook = fullUntil(new(atomic.Bool))
	f := serve(t, fullDisk{d}, Options{FullWait: time.Hour})
	all, _ := f.room.payloads.take(waitingSize)
	defer f.room.payloads.shrink()
	defer f.room.payloads.give(all)
	var writers []*client
	for range maxWorkers/maxInFlight + 1 {
		c := f.attach()
		for range maxInFlight {
			c.send(header{cmd: cmdWrite, length: 1}, []byte{1})
		}
		writers = append(writers, c)
	}
	f.awaitWaiting(len(writers) * maxInFlight)
	f.attach().do(header{cmd: cmdTrim, offset: blockSize, length: blockSize}, statusOK)
	for _, c := range writers {
		for range maxInFlight {
			c.expectReply(0, statusOK)
		}
	}
}

func TestADepartedClientsWritesNeverLand(t *testing.T) {
	for _, roomIsFull := range []bool{false, true} {
		var room atomic.Bool
		d := newMemDisk(blockSize)
		d.hook = fullUntil(&room)
		f := serve(t, fullDisk{d}, Options{FullWait: time.Hour})
		if roomIsFull {
			all, _ := f.room.payloads.take(waitingSize)
			t.Cleanup(func() { f.room.payloads.give(all); f.room.payloads.shrink() })
		}
		c := f.attach()
		for range maxInFlight + 10 {
			c.send(header{cmd: cmdWrite, length: 1}, []byte{1})
		}
		f.awaitWaiting(maxInFlight)
		c.Close()
		eventually(t, "the connection ends", func() bool { return f.connCount() == 0 })
		if room.Store(true); f.Stats().WaitingWrites != 0 || d.content()[0] != 0 {
			t.Errorf("%d writes still wait", f.Stats().WaitingWrites)
		}
	}
}

// The client has stopped sending, and the reader has yet to come to its DISC.
func TestAWaitingWriteDoesNotCostAHalfClosedClientItsOtherRequests(t *testing.T) {
	const reads = 2 * maxInFlight
	d := newMemDisk(2 * pieceSize)
	d.hook = func(c call) error {
		if c.off == 0 && strings.HasSuffix(c.method, "WriteAt") {
			return syscall.ENOSPC
		}
		return nil
	}
	f := serve(t, fullDisk{d}, Options{FullWait: time.Hour})
	c := f.attach()
	c.send(header{cmd: cmdWrite, length: 1}, []byte{1})
	f.awaitWaiting(1)
	batch := bytes.Repeat(header{cmd: cmdRead, length: ownPieceSize}.appendTo(nil), reads)
	batch = append(header{cmd: cmdWrite, offset: 1, length: 1}.appendTo(batch), 7)
	c.put(header{cmd: cmdDisc}.appendTo(batch))
	must(t, c.Conn.(*net.UnixConn).CloseWrite())
	eventually(t, "the write stops waiting", func() bool { return f.Stats().WaitingWrites == 0 })
	if _, err := io.Copy(io.Discard, c); err != nil || d.content()[1] != 7 {
		t.Errorf("the last write was lost (%v)", err)
	}
}

func TestWaitingZeroesAreNotWrittenAgainAndAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const room = 10 * pieceSize
		var zeroed atomic.Int64
		d := newMemDisk(2 * room)
		d.hook = func(c call) error {
			if c.method == "Provision" && c.off+c.length > room {
				zeroed.Add(max(room-c.off, 0))
				return syscall.ENOSPC
			}
			zeroed.Add(c.length)
			return nil
		}
		_, connect := pipeServer(t, fullDisk{d}, Options{FullWait: time.Minute})
		c := connect()
		c.info(optGo, "")
		c.do(header{cmd: cmdWriteZeroes, flags: cmdFlagNoHole, length: 2 * room}, statusNoSpace)
		if zeroed.Load() != 2*room {
			t.Errorf("%d bytes were zeroed, in room for %d", zeroed.Load(), room)
		}
	})
}

func TestRepliesThatNobodyTakesStopTheReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newMemDisk(blockSize)
		d.hook = fullUntil(new(atomic.Bool))
		s, connect := pipeServer(t, fullDisk{d}, Options{FullWait: time.Second})
		c := connect()
		c.info(optGo, "")
		for range 2 * maxInFlight {
			c.send(header{cmd: cmdWrite, length: 1}, []byte{1})
		}
		time.Sleep(2 * time.Second)
		c.send(header{cmd: cmdWrite, length: 0}, nil) // its header is read, and no more
		must(t, c.SetWriteDeadline(time.Now().Add(time.Hour)))
		if _, err := c.Write([]byte{0}); !errors.Is(err, os.ErrDeadlineExceeded) || s.Stats().WaitingWrites != 0 {
			t.Errorf("the server read on: %v", err)
		}
	})
}

func TestHowAWaitEnds(t *testing.T) {
	const limit, writes = time.Minute, 3
	refused := func(c *client) {
		for range writes {
			c.expectReply(0, statusNoSpace)
		}
	}
	for name, c := range map[string]struct {
		end  func(*Server, *client)
		took time.Duration
	}{
		"its time is up": {func(_ *Server, c *client) { refused(c) }, limit},
		"the client leaves": {func(_ *Server, c *client) {
			c.send(header{cmd: cmdDisc}, nil)
			refused(c)
		}, 0},
		"the server stops": {func(s *Server, c *client) {
			must(t, s.Shutdown(context.Background()))
			c.expectClosed()
		}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				d := newMemDisk(blockSize)
				d.hook = fullUntil(new(atomic.Bool))
				s, connect := pipeServer(t, fullDisk{d}, Options{FullWait: limit})
				client, start := connect(), time.Now()
				client.info(optGo, "")
				client.send(header{cmd: cmdWriteZeroes, flags: cmdFlagNoHole, length: 1}, nil)
				for range writes - 1 {
					client.send(header{cmd: cmdWrite, length: 1}, []byte{1})
				}
				synctest.Wait()
				waiting := s.Stats().WaitingWrites
				c.end(s, client)
				if took := time.Since(start); waiting != writes || took != c.took || s.Stats().WaitingWrites != 0 {
					t.Errorf("%d writes waited for %v, and %d still do", waiting, took, s.Stats().WaitingWrites)
				}
			})
		})
	}
}
