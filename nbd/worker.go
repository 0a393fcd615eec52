package nbd

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
)

// work is a worker's goroutine.
func (c *conn) work(r *request) {
	c.perform(r)
	c.finish(r)
}

// finish ends a worker's job. It gives up its slot before it touches the
// socket, so a client that does not read cannot starve others of workers.
func (c *conn) finish(r *request) {
	defer c.workers.Done()
	if whole := r.whole; whole != nil {
		if !c.endPiece(whole, r) {
			<-c.srv.workerSlots
			return
		}
		r = whole
		c.perform(r)
	}
	<-c.srv.workerSlots
	c.enqueue(r)
	c.flush()
}

// resume starts a worker on the next piece of a read whose last has been sent.
// Other replies go out meanwhile.
func (c *conn) resume(r *request) {
	p, _ := r.piece()
	r.sent += uint32(len(p))
	c.workInTurn(r)
}

// workInTurn starts a worker once there is a slot. Only a worker or the reader may call it.
func (c *conn) workInTurn(r *request) {
	c.workers.Add(1)
	go func() {
		c.srv.workerSlots <- struct{}{}
		c.work(r)
	}()
}

// perform does what is left of a request, and records the outcome in r.err.
// FLUSH is a Sync, and FUA is a Sync after the change.
func (c *conn) perform(r *request) {
	if r.err != nil {
		return
	}
	c.performing.Add(1)
	defer c.performing.Add(-1)
	if !r.applied {
		r.err = c.apply(r)
	}
	if c.srv.room.limit > 0 && r.cmd.modifies() && lacksSpace(r.err) {
		r.err = c.awaitSpace(r)
	}
	if r.err == nil && r.needsSync() && !c.export.readOnly {
		c.mu.Lock()
		c.freeBuffer(r)
		c.mu.Unlock()
		if err := c.export.backend.Sync(); err != nil {
			r.err = fmt.Errorf("sync: %w", err)
		}
	}
	if r.err != nil && c.sock.stopping.Load() && causedByStop(r.err) {
		r.err = errAbandoned
	}
	if r.err != nil && !unanswered(r.err) {
		c.logFailure(r, r.err)
	}
}

// causedByStop reports whether a backend's error says only that it is stopping too.
// Any other is answered even then: a client that repeated a failed FLUSH on the
// next server would take its lost writes for safe.
func causedByStop(err error) bool {
	return errors.Is(err, os.ErrClosed) || errors.Is(err, context.Canceled) || errors.Is(err, syscall.ESHUTDOWN)
}

func (c *conn) apply(r *request) error {
	e, off, length := c.export, int64(r.offset), int64(r.length)
	switch {
	case r.cmd == cmdRead && c.structured:
		return e.read(r.piece())
	case r.cmd == cmdRead:
		// For a streamed read this pass only proves that the range is
		// readable: a simple reply cannot report an error after its header.
		return c.eachPiece(r, e.read)
	case r.cmd == cmdWrite:
		return e.write(r.buf.data, off)
	case r.cmd == cmdBlockStatus:
		var err error
		r.buf.data, err = c.describeStatus(r.buf.data, off, length)
		return err
	case r.cmd == cmdTrim:
		return e.trimmer.Trim(off, length)

	// What remains is WRITE_ZEROES.
	case !e.canZero(r.flags):
		clear(r.buf.data)
		return c.eachPiece(r, e.write)
	case r.flags&cmdFlagNoHole != 0:
		return e.provisioner.Provision(off, length)
	default:
		return e.zeroer.Zero(off, length)
	}
}

// eachPiece covers r's range with calls of f on r's buffer: one call if the
// buffer is long enough.
func (c *conn) eachPiece(r *request, f func(p []byte, off int64) error) error {
	off, end := int64(r.offset), int64(r.offset)+int64(r.length)
	if len(r.buf.data) == int(r.length) {
		return f(r.buf.data, off)
	}
	for off < end {
		if c.sock.closed.Load() || r.cmd == cmdRead && c.sock.deaf.Load() {
			return errAbandoned
		}
		n := pieceLength(off, end-off, len(r.buf.data))
		if err := f(r.buf.data[:n], off); err != nil {
			return err
		}
		off += n
	}
	return nil
}
