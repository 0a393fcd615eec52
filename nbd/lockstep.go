package nbd

import (
	"time"

	"golang.org/x/sys/unix"
)

// A client that waits for each reply before it sends its next request, as a
// database's log does, is in lockstep. Nothing can overlap with its requests, and
// waking a thread takes as long as many of them do. So the reader serves even the
// slow ones itself, and watches for the next one for a moment before it sleeps. If
// the client breaks step, one request waits for the one before it, or for the
// reader's relief, and the next ones go to workers again.
const (
	// lockstepStreak is how many lone requests in a row show that a client is in lockstep.
	lockstepStreak = 16
	// A request that takes longer than lockstepLimit gains too little for that risk.
	lockstepLimit = 2 * time.Millisecond
)

// nextRequest reads a header, and keeps count of the lone requests.
func (c *conn) nextRequest() (header, error) {
	raw, plain := c.sock.plain()
	if !plain {
		return c.in.next() // TLS may hold input that cannot be seen
	}
	atHand := len(c.in.unread) > 0
	raw.in.eager.Store(c.lone == lockstepStreak)
	h, err := c.in.next()
	if c.lone = min(c.lone+1, lockstepStreak); atHand || c.performing.Load() > 0 {
		c.lone = 0
	}
	return h, err
}

// serveLast serves the last request at hand, which needs a worker, on this goroutine.
func (c *conn) serveLast() error {
	r := c.slow
	c.slow = nil
	if c.lone < lockstepStreak || r.whole != nil || r.streamed() {
		// Waking a thread takes long, and so it is an idle reader that waits for one, not the request.
		go c.reader()
		c.work(r)
		return errRelieved
	}

	defer c.finish(r)
	c.readerWorks = true
	call := c.relief.begin()
	c.perform(r)
	if !c.relief.end(call) {
		return errRelieved
	}
	c.readerWorks = false
	if raw, _ := c.sock.plain(); clock()-r.arrived > lockstepLimit || raw.ready(unix.POLLIN) {
		c.lone = 0
	}
	return nil
}
