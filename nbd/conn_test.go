package nbd

import (
	"bytes"
	"io"
	"net"
	"reflect"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/race"
	"github.com/thinbd/thinbd/internal/testing/seed"
)

// Rounds of pipelined requests on separate regions, sent in arbitrary
// fragments, must leave the disk equal to a model.
func TestPipelinedRequestsMatchModel(t *testing.T) {
	const regions, regionSize = 6, 3 << 20
	rounds := 15
	if race.Enabled {
		rounds = 5
	}
	run := func(t *testing.T, d *memDisk, f *fixture) {
		rng := seed.Rand(t)
		c, model, source := f.attach(), make([]byte, regions*regionSize), noise(2*regionSize)
		for range rounds {
			var stream []byte
			want := make(map[uint64][]byte)
			for i := range regions {
				n := rng.IntN([]int{600, 200_000, regionSize}[rng.IntN(3)])
				off := i*regionSize + rng.IntN(regionSize-n)
				h := header{
					cmd:   []command{cmdRead, cmdRead, cmdWrite, cmdWrite, cmdWriteZeroes}[rng.IntN(5)],
					flags: uint16(rng.IntN(2)), cookie: uint64(i), offset: uint64(off), length: uint32(n),
				}
				stream, want[h.cookie] = h.appendTo(stream), nil
				switch part := model[off : off+n]; h.cmd {
				case cmdRead:
					want[h.cookie] = part
				case cmdWrite:
					copy(part, source[rng.IntN(regionSize):])
					stream = append(stream, part...)
				default:
					clear(part)
				}
			}
			var fragments net.Buffers
			for len(stream) > 0 {
				n := min(len(stream), 1+rng.IntN(1<<rng.IntN(21)))
				fragments, stream = append(fragments, stream[:n]), stream[n:]
			}
			sent := make(chan error, 1)
			go func() {
				_, err := fragments.WriteTo(c) // not a net.UnixConn, so one write for each
				sent <- err
			}()
			for len(want) > 0 {
				cookie, s := c.reply()
				data, ok := want[cookie]
				if !ok || s != statusOK {
					t.Fatalf("unexpected %v for cookie %d", s, cookie)
				}
				c.expect(data)
				delete(want, cookie)
			}
			must(t, <-sent)
		}
		if !bytes.Equal(d.content(), model) {
			t.Error("the disk differs from the model")
		}
	}
	bothPaths(t, regions*regionSize, func(t *testing.T, d *memDisk, b Backend) {
		run(t, d, serve(t, b, Options{}))
	})
	t.Run("no pool", func(t *testing.T) {
		bothPaths(t, regions*regionSize, func(t *testing.T, d *memDisk, b Backend) {
			f := serve(t, b, Options{})
			f.exhaustPool()
			run(t, d, f)
		})
	})
}

func TestLongestPayloadAcrossConnections(t *testing.T) {
	f := serve(t, newMemDisk(maxPayload+1), Options{})
	data := noise(maxPayload)
	f.attach().write(1, data)
	f.attach().expectContent(1, data)
}

func TestSlowRequestHoldsUpNothing(t *testing.T) {
	const slow = 4096
	for name, h := range map[string]header{
		"read":       {cmd: cmdRead, offset: slow, length: pieceSize},
		"long read":  {cmd: cmdRead, offset: slow, length: 4 * pieceSize},
		"write":      {cmd: cmdWrite, offset: slow, length: pieceSize},
		"long write": {cmd: cmdWrite, offset: slow, length: 4 * pieceSize},
		"FUA":        {cmd: cmdWrite, flags: cmdFlagFUA, length: 512},
		"trim":       {cmd: cmdTrim, offset: slow, length: 512},
		"zero":       {cmd: cmdWriteZeroes, offset: slow, length: 512},
		"flush":      {cmd: cmdFlush},
	} {
		t.Run(name, func(t *testing.T) {
			d := newMemDisk(8 * pieceSize)
			g := newGate(d, func(c call) bool { return c.off == slow || c.method == "Sync" })
			defer g.open()
			c := serve(t, fullDisk{d}, Options{}).attach()
			h.cookie = 1
			c.send(h, nil)
			if h.cmd == cmdWrite {
				c.put(make([]byte, h.length))
			}
			g.await(t, 1)
			data := noise(pieceSize)
			c.write(6*pieceSize, data)
			c.expectContent(6*pieceSize, data)
			g.open()
			c.expectReply(1, statusOK)
		})
	}
}

func TestLongWriteSyncsAfterEveryPiece(t *testing.T) {
	const pieces = 4
	d := newMemDisk(pieces * pieceSize)
	data := noise(pieces * pieceSize)
	g := newGate(d, method("WriteAt"))
	defer g.open()
	hold := d.hook
	var syncs atomic.Int32
	d.hook = func(c call) error {
		if c.method == "Sync" && bytes.Equal(d.content(), data) {
			syncs.Add(1)
		}
		return hold(c)
	}
	c := serve(t, d, Options{}).attach()
	c.send(header{cmd: cmdWrite, flags: cmdFlagFUA, length: uint32(len(data))}, data)
	g.await(t, pieces)
	g.open()
	c.expectReply(0, statusOK)
	if n := syncs.Load(); n != 1 {
		t.Errorf("%d syncs covered the whole write, want 1", n)
	}
}

func TestQueueDeeperThanTheLimit(t *testing.T) {
	const requests = 3 * maxInFlight
	bothPaths(t, 512, func(t *testing.T, _ *memDisk, b Backend) {
		c := serve(t, b, Options{}).attach()
		var stream []byte
		for i := range uint64(requests) {
			stream = append(header{cmd: cmdWrite, cookie: i, length: 1}.appendTo(stream), 0)
		}
		c.put(stream)
		answered := make(map[uint64]bool)
		for range requests {
			cookie, s := c.reply()
			if s != statusOK || answered[cookie] || cookie >= requests {
				t.Fatalf("unexpected %v for cookie %d", s, cookie)
			}
			answered[cookie] = true
		}
	})
}

func TestRepliesAreBatched(t *testing.T) {
	const requests = batchReplies
	d := newMemDisk(512)
	var f *fixture
	served, unanswered := make(chan struct{}), make(chan int, 1)
	d.hook = func(c call) error {
		if c.off == requests-1 {
			<-served
			unanswered <- f.usage().inFlight
		}
		return nil
	}
	f = serve(t, fullDisk{d}, Options{})
	close(served)
	var stream []byte
	for i := range uint64(requests) {
		stream = header{cmd: cmdRead, offset: i, length: 1}.appendTo(stream)
	}
	f.attach().put(stream)
	if got := <-unanswered; got != requests {
		t.Errorf("%d requests are unanswered when the last is served, want all %d", got, requests)
	}
}

func TestReplyIsNotHeldForAnIncompleteRequest(t *testing.T) {
	next := header{cmd: cmdWrite, length: 512}.appendTo(nil)
	for _, partial := range [][]byte{next[:10], next} {
		c := serve(t, fullDisk{newMemDisk(512)}, Options{}).attach()
		c.put(append(header{cmd: cmdRead, cookie: 1, length: 512}.appendTo(nil), partial...))
		c.expectReply(1, statusOK)
	}
}

func TestStreamedReadFailure(t *testing.T) {
	const length = 3 * pieceSize
	failOnPass := func(t *testing.T, pass int32) *client {
		d := newMemDisk(length)
		var passes atomic.Int32
		d.hook = func(c call) error {
			if c.off == 2*pieceSize && passes.Add(1) == pass {
				return syscall.EIO
			}
			return nil
		}
		f := serve(t, d, Options{})
		f.exhaustPool()
		return f.attach()
	}
	t.Run("before the header", func(t *testing.T) {
		c := failOnPass(t, 1)
		c.do(header{cmd: cmdRead, length: length}, statusIO)
		c.expectContent(0, make([]byte, length))
	})
	t.Run("after the header", func(t *testing.T) {
		c := failOnPass(t, 2)
		c.do(header{cmd: cmdRead, length: length}, statusOK)
		c.expect(make([]byte, 2*pieceSize))
		c.expectClosed()
	})
}

func TestDiscFinishesRequestsInFlight(t *testing.T) {
	d := newMemDisk(512)
	g := newGate(d, method("WriteAt"))
	defer g.open()
	c := serve(t, d, Options{}).attach()
	write := append(header{cmd: cmdWrite, cookie: 1, length: 4}.appendTo(nil), "data"...)
	c.put(header{cmd: cmdDisc}.appendTo(write))
	g.await(t, 1)
	g.open()
	c.expectReply(1, statusOK)
	c.expectClosed()
}

func TestWritesBeforeDiscSurviveAnEarlyClose(t *testing.T) {
	d := newMemDisk(512)
	f := serve(t, fullDisk{d}, Options{})
	c := f.attach()
	must(t, c.Conn.(*net.UnixConn).CloseRead())
	data := noise(3 * maxInFlight) // so that replies fail while requests are waiting
	var stream []byte
	for i, b := range data {
		stream = append(header{cmd: cmdWrite, offset: uint64(i), length: 1}.appendTo(stream), b)
	}
	c.put(header{cmd: cmdDisc}.appendTo(stream))
	eventually(t, "the connection ends", func() bool { return f.connCount() == 0 })
	if !bytes.HasPrefix(d.content(), data) {
		t.Error("writes were lost")
	}
}

func TestReadsOfADepartedClientAreDropped(t *testing.T) {
	const requests = 100
	d := &memDisk{size: maxPayload}
	calls := record(d)
	f := serve(t, fullDisk{d}, Options{})
	stallInReads(pieceSize, requests)(f).Close()
	eventually(t, "the connection ends", func() bool { return f.connCount() == 0 })
	if n := len(calls()); n > requests/2 {
		t.Errorf("%d of %d reads were served", n, requests)
	}
}

// alignedDisk fails a transfer whose buffer is not aligned.
type alignedDisk struct{ *memDisk }

func (d alignedDisk) ReadAt(p []byte, off int64) (int, error) { return d.WriteAt(p, off) }

func (alignedDisk) WriteAt(p []byte, _ int64) (int, error) {
	if reflect.ValueOf(p).Pointer()%4096 != 0 {
		return 0, syscall.EINVAL
	}
	return len(p), nil
}

func TestBuffersAreAligned(t *testing.T) {
	c := serve(t, alignedDisk{&memDisk{size: 1 << 30}}, Options{}).attach()
	for _, n := range []uint32{1, 4096, 2*pieceSize + 1} {
		c.do(header{cmd: cmdWrite, offset: 7, length: n}, statusOK)
		c.do(header{cmd: cmdRead, offset: 7, length: n}, statusOK)
		_, err := io.CopyN(io.Discard, c, int64(n))
		must(t, err)
	}
}

func TestSteadyStateDoesNotAllocate(t *testing.T) {
	bothPaths(t, 2*pieceSize, func(t *testing.T, _ *memDisk, b Backend) {
		c := serve(t, b, Options{}).attach()
		buf := make([]byte, 2*pieceSize)
		round := func() {
			for _, n := range []int{4096, len(buf)} {
				c.write(0, buf[:n])
				c.send(header{cmd: cmdRead, length: uint32(n)}, nil)
				c.expectReply(0, statusOK)
				c.get(buf[:n])
			}
			for _, cmd := range []command{cmdFlush, cmdWriteZeroes} {
				c.send(header{cmd: cmd, flags: cmdFlagFUA, length: 512}, nil)
				c.expectReply(0, statusOK)
			}
		}
		if allocs := testing.AllocsPerRun(50, round); allocs != 0 {
			t.Errorf("%v allocations for six requests", allocs)
		}
	})
}
