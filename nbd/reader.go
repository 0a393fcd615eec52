package nbd

import (
	"errors"
	"net"
)

// errRelieved ends the loop of a goroutine that is no longer the reader.
var errRelieved = errors.New("another goroutine reads on")

// read is the reader's goroutine. Only the last reader reports how it ended.
func (c *conn) read() {
	if err := c.readRequests(); !errors.Is(err, errRelieved) {
		c.startWorker()
		c.flushBatch()
		c.readErr = err
		close(c.readerEnded)
	}
}

// readRequests is the reader's loop. It returns nil at DISC.
func (c *conn) readRequests() error {
	for {
		if err := c.continueLongWrite(); err != nil {
			return err
		}
		if c.sock.closed.Load() {
			return net.ErrClosed
		}
		// With replies to send first, a client that stalls would hold a worker slot.
		if c.slow != nil && len(c.in.unread) == 0 && c.batched == 0 {
			if err := c.serveLast(); err != nil {
				return err
			}
			continue
		}
		c.startWorker()
		h, err := c.nextRequest()
		if err != nil || h.cmd == cmdDisc {
			return err
		}
		if err := c.start(h); err != nil {
			return err
		}
	}
}

// start takes a request as far as it goes without blocking in the backend.
// An error other than errRelieved means that its payload did not arrive.
func (c *conn) start(h header) error {
	if why := c.export.validate(h, c.terms); why != nil {
		return c.refuse(h, why)
	}
	switch h = c.withFUA(h); {
	case h.cmd == cmdRead && c.sock.deaf.Load():
		// A client that has gone can leave gigabytes of reads in the socket.
	case h.cmd == cmdFlush || h.length == 0:
		r := c.admit(h, 0)
		r.applied = true
		c.proceed(r)
	case h.cmd == cmdRead:
		r := c.admit(h, int(h.length))
		if c.export.tryReader != nil && !r.streamed() {
			return c.tryGroup(r)
		}
		c.proceed(r)
	case h.cmd == cmdWrite && h.length <= ownPieceSize:
		return c.startWrite(c.admit(h, int(h.length)))
	case h.cmd == cmdWrite:
		c.long = longWrite{c.admit(h, 0), int64(h.offset), int64(h.offset) + int64(h.length)}
		c.long.whole.applied = true
		c.long.whole.pieces = 1 // the reader's, so that the count is not zero between pieces
	case h.cmd == cmdWriteZeroes && !c.export.canZero(h.flags):
		c.proceed(c.admit(h, min(int(h.length), pieceSize)))
	case h.cmd == cmdBlockStatus:
		c.proceed(c.admit(h, c.statusSize(h)))
	default:
		c.proceed(c.admit(h, 0))
	}
	return nil
}

// withFUA adds that flag if every write of this connection must be durable.
func (c *conn) withFUA(h header) header {
	if c.writeThrough {
		h.flags |= cmdFlagFUA
	}
	return h
}

func (c *conn) refuse(h header, why error) error {
	if h.cmd == cmdWrite {
		if err := c.in.discard(h.length); err != nil {
			return err
		}
	}
	r := c.admit(h, 0)
	r.err = why
	if !errors.Is(why, errSlowZero) { // an answer to a question, not a fault
		c.logRefusal(r, why)
	}
	c.proceed(r)
	return nil
}

// startWrite receives a write, or one piece of a long one.
func (c *conn) startWrite(r *request) error {
	if r.err = c.in.payload(r.buf.data); r.err == nil && c.export.tryWriter != nil {
		return c.tryGroup(r)
	}
	err := r.err
	c.proceed(r)
	return err
}
