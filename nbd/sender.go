package nbd

import (
	"errors"
	"fmt"
	"syscall"
)

// enqueue queues r's reply for the next flush.
func (c *conn) enqueue(r *request) {
	r.partial = c.structured && r.streamed() && int(r.length-r.sent) > len(r.buf.data)

	c.mu.Lock()
	defer c.mu.Unlock()
	if !r.answersWithData() || r.err != nil {
		c.freeBuffer(r)
	}
	c.count(r) // so that a client which takes no replies cannot pile them up
	c.queue = append(c.queue, r)
}

// flush sends replies until the queue is empty, unless another goroutine is
// doing so already.
func (c *conn) flush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.sending {
		return
	}
	c.sending = true
	for len(c.queue) > 0 {
		c.batch, c.queue = c.queue, c.batch[:0]
		c.tally.count(c.batch, clock())
		c.mu.Unlock()
		if c.sendErr == nil {
			c.sendBatch()
			// A client that has closed its end may have left writes and a
			// DISC in the socket. The reader finds the end after them.
			if c.sendErr != nil && !errors.Is(c.sendErr, syscall.EPIPE) {
				c.sock.close()
			}
		}
		c.mu.Lock()
		for _, r := range c.batch {
			if r.partial && c.sendErr == nil {
				c.resume(r)
			} else {
				c.freeRequest(r)
			}
		}
	}
	c.sending = false
}

func (c *conn) sendBatch() {
	for _, r := range c.batch {
		switch {
		case unanswered(r.err):
		case c.structured && r.answersWithData():
			c.addChunks(r)
		default:
			c.addSimpleReply(r)
		}
	}
	c.sendVector()
}

func (c *conn) addSimpleReply(r *request) {
	b := c.addHead(replyHeaderSize)
	be.PutUint32(b, magicSimpleReply)
	be.PutUint32(b[4:], uint32(statusOf(r.err)))
	be.PutUint64(b[8:], r.cookie)
	switch {
	case c.sendErr != nil:
	case r.streamed():
		c.sendErr = c.stream(r)
	case r.buf.data != nil:
		c.vector = append(c.vector, r.buf.data)
	}
}

// addHead adds n bytes to the vector, for the caller to fill in.
func (c *conn) addHead(n int) []byte {
	if c.headsUsed+n > len(c.heads) {
		c.sendVector()
	}
	b := c.heads[c.headsUsed:][:n]
	c.headsUsed += n
	c.vector = append(c.vector, b)
	return b
}

// stream reads a range for the second time and sends it piece by piece. If
// the backend fails now, a simple reply leaves no way out but to disconnect.
func (c *conn) stream(r *request) error {
	return c.eachPiece(r, func(p []byte, off int64) error {
		if err := c.export.read(p, off); err != nil {
			c.logFailure(r, err)
			c.mu.Lock()
			c.tally.of(r.cmd).countError(err)
			c.mu.Unlock()
			c.sock.close()
			return fmt.Errorf("read failed after its reply had begun: %w", err)
		}
		c.vector = append(c.vector, p)
		c.sendVector()
		return c.sendErr
	})
}

// sendVector empties the vector, and records a failure in c.sendErr.
func (c *conn) sendVector() {
	c.unsent, c.vector, c.headsUsed = c.vector, c.vector[:0], 0
	if len(c.unsent) > 0 && c.sendErr == nil {
		c.sendErr = c.sock.send(&c.unsent)
	}
}
