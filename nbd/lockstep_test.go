package nbd

import (
	"bytes"
	"runtime/debug"
	"sync"
	"testing"
)

// lockstepClient returns a client whose flush is stuck in the backend on the
// reader's own goroutine, and the function that lets it end.
func lockstepClient(t *testing.T) (f *fixture, c *client, release func()) {
	d := newMemDisk(blockSize)
	byReader, released := make(chan bool, 1), make(chan struct{})
	release = sync.OnceFunc(func() { close(released) })
	d.hook = func(c call) error {
		if c.method == "Sync" {
			stack := debug.Stack()
			inline := !bytes.Contains(stack, []byte("(*conn).work("))
			if byReader <- inline; inline {
				<-released
			}
		}
		return nil
	}
	f = serve(t, fullDisk{d}, Options{})
	t.Cleanup(release)
	c = f.attach()
	// A busy machine can end a streak, so it may take several.
	for flushes := 1; ; flushes++ {
		c.send(header{cmd: cmdFlush, cookie: 1}, nil)
		switch inline := <-byReader; {
		case inline && flushes < lockstepStreak, flushes > 1000*lockstepStreak:
			t.Fatalf("the reader served flush %d: %v", flushes, inline)
		case inline:
			return f, c, release
		}
		c.expectReply(1, statusOK)
	}
}

func TestAClientThatBreaksStepIsNotHeldUp(t *testing.T) {
	f, c, release := lockstepClient(t)
	data := noise(512)
	c.write(0, data)
	c.expectContent(0, data)
	if held := len(f.workerSlots); held != 1 {
		t.Errorf("the flush holds %d worker slots", held)
	}
	release()
	c.expectReply(1, statusOK)
	eventually(t, "every worker slot is free", func() bool { return len(f.workerSlots) == 0 })
}

func TestAShutdownWaitsForAFlushInLockstep(t *testing.T) {
	f, c, release := lockstepClient(t)
	stopped := f.beginShutdown(t.Context())
	release()
	c.expectReply(1, statusOK)
	must(t, <-stopped)
}
