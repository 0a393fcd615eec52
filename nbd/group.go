package nbd

// group is short writes that have arrived together, for one call of TryWriteEach.
type group struct {
	requests []*request
	data     [][]byte
	offsets  []int64
	done     [groupWrites]bool
}

func (g *group) add(r *request) {
	g.requests, g.data, g.offsets = append(g.requests, r), append(g.data, r.buf.data), append(g.offsets, int64(r.offset))
}

// takeShortWrite takes the next request if it is a short, valid write, and needs no
// waiting for its data or for room. Otherwise it returns nil.
func (c *conn) takeShortWrite() *request {
	h, ok := c.in.peek()
	if !ok || h.cmd != cmdWrite || h.length == 0 || h.length > groupWriteSize ||
		len(c.in.unread) < requestHeaderSize+int(h.length) || c.export.validate(h, c.terms) != nil {
		return nil
	}
	c.mu.Lock()
	r := c.admitNow(c.withFUA(h), int(h.length))
	c.mu.Unlock()
	if r != nil {
		_, _ = c.in.next() // neither can fail on what is at hand
		_ = c.in.payload(r.buf.data)
	}
	return r
}

// tryGroup is try for a write and the short ones that have arrived behind it.
func (c *conn) tryGroup(first *request) error {
	if c.group == nil {
		c.group = new(group)
	}
	g := c.group
	g.requests, g.data, g.offsets = g.requests[:0], g.data[:0], g.offsets[:0]
	for r := first; r != nil; r = c.takeShortWrite() {
		if g.add(r); len(g.requests) == groupWrites {
			break
		}
	}
	if len(g.requests) == 1 {
		return c.try(first)
	}

	call := c.relief.begin()
	c.export.eachWriter.TryWriteEach(g.data, g.offsets, g.done[:len(g.data)])
	for i, r := range g.requests {
		r.applied = g.done[i]
	}
	if c.relief.end(call) {
		for _, r := range g.requests {
			c.proceed(r)
		}
		return nil
	}
	<-c.relieved
	for _, r := range g.requests[1:] {
		c.workInTurn(r)
	}
	c.work(first)
	return errRelieved
}
