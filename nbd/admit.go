package nbd

// admit returns a request with a buffer of n bytes, waiting if need be for
// this connection's earlier requests, and never for another's. If n is above
// ownPieceSize, the buffer may be just that long.
func (c *conn) admit(h header, n int) *request {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		if r := c.admitNow(h, n); r != nil {
			return r
		}
		if len(c.queue) == 0 || c.sending {
			c.freed.Wait()
			continue
		}
		c.mu.Unlock()
		c.flushBatch()
		c.mu.Lock()
	}
}

// admitNow is admit if that needs no waiting, and otherwise returns nil. It needs c.mu held.
func (c *conn) admitNow(h header, n int) *request {
	if c.inFlight >= maxInFlight {
		return nil
	}
	buf, ok := c.takeBuffer(n)
	if !ok {
		return nil
	}
	r := c.takeRequest()
	r.header, r.buf, r.arrived = h, buf, c.in.arrived
	c.count(r)
	return r
}

// takeRequest needs c.mu held.
func (c *conn) takeRequest() *request {
	if last := len(c.spare) - 1; last >= 0 {
		r := c.spare[last]
		c.spare = c.spare[:last]
		return r
	}
	r := new(request)
	r.work = func() { c.work(r) }
	return r
}

// freeRequest needs c.mu held.
func (c *conn) freeRequest(r *request) {
	c.freeBuffer(r)
	c.uncount(r)
	*r = request{work: r.work}
	c.spare = append(c.spare, r)
}

// uncount takes r out of the count of requests in flight. It needs c.mu held.
func (c *conn) uncount(r *request) {
	if r.counted {
		r.counted = false
		c.inFlight--
		c.freed.Signal()
	}
}

// count undoes uncount, even past the limit. It needs c.mu held.
func (c *conn) count(r *request) {
	if !r.counted {
		r.counted = true
		c.inFlight++
	}
}

// takeBuffer needs c.mu held.
func (c *conn) takeBuffer(n int) (buffer, bool) {
	if n == 0 {
		return buffer{}, true
	}
	if b, ok := c.own.take(n); ok {
		return b, true
	}
	if c.borrowed+roundUp(n) <= maxBorrowed {
		if b, ok := c.srv.pool.take(n); ok {
			c.borrowed += roundUp(n)
			return b, true
		}
	}
	// Small pieces are slower, so they are the last resort: while this
	// connection has loans to return, the payload may yet fit whole.
	if n > ownPieceSize && c.borrowed == 0 {
		return c.own.take(ownPieceSize)
	}
	return buffer{}, false
}

// freeBuffer needs c.mu held.
func (c *conn) freeBuffer(r *request) {
	switch lender := r.buf.lender; {
	case r.buf.data == nil:
		return
	case lender == nil:
		c.own.give(r.buf)
	case lender == &c.srv.pool:
		lender.give(r.buf)
		c.borrowed -= roundUp(cap(r.buf.data))
	default:
		lender.give(r.buf)
		lender.shrink()
	}
	r.buf = buffer{}
	c.freed.Signal()
}
