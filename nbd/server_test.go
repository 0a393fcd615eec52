package nbd

import (
	"bytes"
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
)

func TestNewServerRefusesBadInput(t *testing.T) {
	if _, err := NewServer(nil, Options{}); err == nil {
		t.Error("accepted a nil backend")
	}
	if _, err := NewServer(newMemDisk(0), Options{FullWait: -1}); err == nil {
		t.Error("accepted a negative wait")
	}
	for _, name := range []string{strings.Repeat("n", maxStringSize+1), "a\x00b", "\xff"} {
		if _, err := NewServer(newMemDisk(0), Options{Name: name}); err == nil {
			t.Errorf("accepted the name %.20q", name)
		}
	}
}

func listenTCP(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	return l
}

func TestSeveralListeners(t *testing.T) {
	f := serve(t, newMemDisk(512), Options{})
	f.attach().write(0, []byte("over unix"))
	f.serveOn(listenTCP(t))
	f.attach().expectContent(0, []byte("over unix"))
}

// failingListener fails its first accepts.
type failingListener struct {
	net.Listener
	errno syscall.Errno
	times int
}

func (l *failingListener) Accept() (net.Conn, error) {
	if l.times > 0 {
		l.times--
		return nil, &net.OpError{Op: "accept", Err: os.NewSyscallError("accept4", l.errno)}
	}
	return l.Listener.Accept()
}

func TestAcceptErrors(t *testing.T) {
	f := serve(t, newMemDisk(512), Options{})
	if err := f.Serve(&failingListener{listenTCP(t), syscall.EBADF, 1}); !errors.Is(err, syscall.EBADF) {
		t.Errorf("Serve on a broken listener returned %v", err)
	}
	f.serveOn(&failingListener{listenTCP(t), syscall.EMFILE, 3})
	f.attach().expectContent(0, make([]byte, 512))
}

func TestConnectionsAreLimited(t *testing.T) {
	f := serve(t, newMemDisk(512), Options{})
	first := f.greet(flagFixedNewstyle)
	for range maxConnections - 1 {
		f.greet(flagFixedNewstyle)
	}
	f.dial().expectClosed()
	first.Close()
	eventually(t, "a connection ends", func() bool { return f.connCount() < maxConnections })
	f.attach().expectContent(0, make([]byte, 512))
}

// stalls leave a client at each stage of a connection.
var stalls = map[string]func(f *fixture) *client{
	"greeting": func(f *fixture) *client {
		c := f.dial()
		c.get(make([]byte, 1))
		return c
	},
	"option": func(f *fixture) *client {
		c := f.greet(flagFixedNewstyle)
		c.put(encodeOption(optGo, encodeInfo(""))[:optionHeaderSize+1])
		return c
	},
	"idle": (*fixture).attach,
	"header": func(f *fixture) *client {
		c := f.attach()
		c.put(header{}.appendTo(nil)[:10])
		return c
	},
	"payload":         stallInWrite(header{cmd: cmdWrite, length: pieceSize}, pieceSize/2),
	"long payload":    stallInWrite(header{cmd: cmdWrite, length: maxPayload}, 5*pieceSize/2),
	"refused payload": stallInWrite(header{cmd: cmdWrite, length: maxPayload + 1}, pieceSize),
	"replies":         stallInReads(64<<10, 2*maxInFlight),
	"long replies":    stallInReads(maxPayload, 4),
	"chunks": func(f *fixture) *client {
		c := f.attachStructured()
		c.put(bytes.Repeat(header{cmd: cmdRead, length: maxPayload}.appendTo(nil), maxInFlight))
		c.get(make([]byte, 1))
		return c
	},
}

func stallInWrite(h header, sent int) func(*fixture) *client {
	return func(f *fixture) *client {
		c := f.attach()
		c.send(h, make([]byte, sent))
		return c
	}
}

func stallInReads(length uint32, count int) func(*fixture) *client {
	return func(f *fixture) *client {
		c := f.attach()
		c.put(bytes.Repeat(header{cmd: cmdRead, length: length}.appendTo(nil), count))
		c.expectReply(0, statusOK)
		return c
	}
}

func TestDisconnectLeavesNothingBehind(t *testing.T) {
	for name, stall := range stalls {
		t.Run(name, func(t *testing.T) {
			f := serve(t, &memDisk{size: 1 << 30}, Options{})
			before := goleak.IgnoreCurrent()
			stall(f).Close()
			eventually(t, "the connection ends", func() bool { return f.connCount() == 0 })
			goleak.VerifyNone(t, before)
			if f.poolMapped() || len(f.workerSlots) > 0 {
				t.Errorf("left behind: pool %t, %d worker slots", f.poolMapped(), len(f.workerSlots))
			}
		})
	}
}

func TestTruncatedWriteIsNotApplied(t *testing.T) {
	bothPaths(t, 4096, func(t *testing.T, d *memDisk, b Backend) {
		f := serve(t, b, Options{})
		c := f.attach()
		c.send(header{cmd: cmdWrite, length: 4096}, noise(4095))
		c.Close()
		eventually(t, "the connection ends", func() bool { return f.connCount() == 0 })
		if !bytes.Equal(d.content(), make([]byte, 4096)) {
			t.Error("the disk changed")
		}
	})
}

func TestAWriteThatAStopCutsShortGetsNoReply(t *testing.T) {
	for _, length := range []int{blockSize, 3 * pieceSize} {
		synctest.Test(t, func(t *testing.T) {
			d := newMemDisk(length)
			d.hook = fullUntil(new(atomic.Bool)) // a piece's error must not become the reply
			s, connect := pipeServer(t, fullDisk{d}, Options{})
			c := connect()
			c.info(optGo, "")
			c.send(header{cmd: cmdWrite, length: uint32(length)}, noise(length/2))
			synctest.Wait()
			stopped := make(chan error)
			go func() { stopped <- s.Shutdown(t.Context()) }()
			c.expectClosed()
			must(t, <-stopped)
		})
	}
}

func TestStalledClientsDelayNeitherOthersNorShutdown(t *testing.T) {
	const far = 1 << 30 // beyond the stalled clients' writes
	bothPaths(t, 0, func(t *testing.T, d *memDisk, b Backend) {
		t.Parallel()
		d.size = 2 * far
		f := serve(t, b, Options{})
		for range poolSize / maxBorrowed {
			stalls["long replies"](f)
		}
		if got := f.usage().borrowed; got != poolSize {
			t.Fatalf("stalled clients borrowed %d bytes, want the whole pool", got)
		}
		for _, stall := range stalls {
			stall(f)
		}
		c := f.attach()
		c.do(header{cmd: cmdWrite, flags: cmdFlagFUA, offset: far, length: 4 * pieceSize}, statusOK)
		c.do(header{cmd: cmdRead, offset: far, length: 4 * pieceSize}, statusOK)
		c.get(make([]byte, 4*pieceSize))

		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		must(t, f.Shutdown(ctx))
	})
}

func TestShutdownFinishesRequestsInFlight(t *testing.T) {
	t.Parallel()
	d := newMemDisk(512)
	g := newGate(d, method("Sync"))
	defer g.open()
	f := serve(t, d, Options{})
	f.serveOn(listenTCP(t))
	flusher, writer, idle := f.attach(), f.attach(), f.attach()
	flusher.send(header{cmd: cmdFlush, cookie: 1}, nil)
	writer.send(header{cmd: cmdWrite, cookie: 2, length: 4}, []byte("da"))
	g.await(t, 1)
	eventually(t, "both requests have begun", func() bool { return f.usage().inFlight == 2 })

	done := f.beginShutdown(t.Context())
	writer.put([]byte("ta"))
	writer.expectReply(2, statusOK)
	writer.expectClosed()
	idle.expectClosed()

	time.Sleep(shutdownGrace + lingerTime) // a slow backend must not use up the client's grace
	if len(done) > 0 {
		t.Fatal("Shutdown returned during a backend call")
	}
	g.open()
	flusher.expectReply(1, statusOK)
	flusher.expectClosed()
	must(t, <-done)
	if !bytes.HasPrefix(d.content(), []byte("data")) {
		t.Error("the write was lost")
	}
	must(t, f.Serve(listenTCP(t)))
}

func TestCancelledShutdownStillWaitsForBackend(t *testing.T) {
	d := newMemDisk(512)
	g := newGate(d, method("Sync"))
	defer g.open()
	f := serve(t, d, Options{})
	c := f.attach()
	c.send(header{cmd: cmdFlush}, nil)
	g.await(t, 1)

	ctx, cancel := context.WithCancel(t.Context())
	done := f.beginShutdown(ctx)
	cancel()
	c.expectClosed()
	select {
	case err := <-done:
		t.Fatalf("Shutdown returned %v during a backend call", err)
	case <-time.After(50 * time.Millisecond):
	}
	g.open()
	if err := <-done; !errors.Is(err, context.Canceled) {
		t.Errorf("Shutdown returned %v", err)
	}
}

// The client takes nine tenths of its grace to collect a reply, and as long again to finish a write.
func TestShutdownHasAGraceForEachDirection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, stopping := newMemDisk(512), make(chan struct{})
		d.hook = func(c call) error {
			if c.method == "TryReadAt" {
				<-stopping
			}
			return nil
		}
		s, connect := pipeServer(t, fullDisk{d}, Options{})
		c := connect()
		c.info(optGo, "")
		read := header{cmd: cmdRead, cookie: 1, length: 1}.appendTo(nil)
		c.put(append(header{cmd: cmdWrite, cookie: 2, length: 4}.appendTo(read), "da"...))
		stopped := make(chan error)
		go func() { stopped <- s.Shutdown(t.Context()) }()
		synctest.Wait()
		close(stopping)

		time.Sleep(shutdownGrace * 9 / 10)
		c.expectReply(1, statusOK)
		c.expect([]byte{0})
		time.Sleep(shutdownGrace * 9 / 10)
		c.put([]byte("ta"))
		c.expectReply(2, statusOK)
		must(t, <-stopped)
	})
}
