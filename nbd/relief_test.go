package nbd

import (
	"bytes"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestAStuckInlineCallHoldsUpNothing(t *testing.T) {
	const stuckAt = pieceSize
	for name, h := range map[string]header{
		"read":                  {cmd: cmdRead, offset: stuckAt, length: 512},
		"write":                 {cmd: cmdWrite, offset: stuckAt, length: 512},
		"write with FUA":        {cmd: cmdWrite, flags: cmdFlagFUA, offset: stuckAt, length: 512},
		"piece of a long write": {cmd: cmdWrite, length: 3 * pieceSize},
	} {
		for _, declines := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s, declined %v", name, declines), func(t *testing.T) {
				d := newMemDisk(8 * pieceSize)
				opened := make(chan struct{})
				open := sync.OnceFunc(func() { close(opened) })
				defer open()
				var stuck atomic.Bool
				d.hook = func(c call) error {
					if c.off != stuckAt || stuck.Swap(true) {
						return nil
					}
					if <-opened; declines {
						return context.Canceled
					}
					return nil
				}
				f := serve(t, fullDisk{d}, Options{})
				c := f.attach()
				h.cookie = 1
				var payload []byte
				if h.cmd == cmdWrite {
					payload = noise(int(h.length))
				}
				c.send(h, payload)
				eventually(t, "the call sticks", stuck.Load)
				other := noise(512)
				c.write(6*pieceSize, other)
				c.expectContent(6*pieceSize, other)

				// The stuck call is a request in flight like any other.
				stopped := f.beginShutdown(context.Background())
				select {
				case err := <-stopped:
					t.Fatalf("the server stopped with a call under way, with error %v", err)
				case <-time.After(5 * reliefPeriod):
				}
				open()
				c.expectReply(1, statusOK)
				must(t, <-stopped)
				if !bytes.HasPrefix(d.content()[h.offset:], payload) {
					t.Error("the write did not land")
				}
			})
		}
	}
}

func TestAClientThatTakesNoRepliesHoldsNoWorker(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newMemDisk(512)
		var synced atomic.Bool
		d.hook = func(c call) error {
			synced.CompareAndSwap(false, c.method == "Sync")
			return nil
		}
		s, connect := pipeServer(t, fullDisk{d}, Options{})
		c := connect()
		c.info(optGo, "")
		c.put(header{cmd: cmdFlush}.appendTo(header{cmd: cmdRead, length: 512}.appendTo(nil)))
		synctest.Wait()
		if held := len(s.workerSlots); held > 0 || !synced.Load() {
			t.Errorf("%d worker slots are held, and the flush is done: %v", held, synced.Load())
		}
	})
}

func TestTheLastReaderSendsItsReplies(t *testing.T) {
	d := newMemDisk(512)
	g := newGate(d, method("Sync"))
	defer g.open()
	c := serve(t, fullDisk{d}, Options{}).attach()
	c.send(header{cmd: cmdFlush, cookie: 1}, nil)
	g.await(t, 1)
	c.put(header{cmd: cmdDisc}.appendTo(header{cmd: cmdRead, cookie: 2}.appendTo(nil)))
	c.expectReply(2, statusOK)
	g.open()
	c.expectReply(1, statusOK)
}
