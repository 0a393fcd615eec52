package nbd

// group is short reads, or short writes, that have arrived together, for one call of the backend.
type group struct {
	requests []*request
	data     [][]byte
	offsets  []int64
	done     [groupRequests]bool
}

func (g *group) add(r *request) {
	g.requests, g.data, g.offsets = append(g.requests, r), append(g.data, r.buf.data), append(g.offsets, int64(r.offset))
}

// takeShort takes the next request if it is short and valid, has that command, and needs
// no waiting for its data or for room. Otherwise it returns nil.
func (c *conn) takeShort(cmd command) *request {
	h, ok := c.in.peek()
	if !ok || h.cmd != cmd || h.length == 0 || h.length > groupRequestSize ||
		cmd == cmdWrite && len(c.in.unread) < requestHeaderSize+int(h.length) || c.export.validate(h, c.terms) != nil {
		return nil
	}
	c.mu.Lock()
	r := c.admitNow(c.withFUA(h), int(h.length))
	c.mu.Unlock()
	if r == nil {
		return nil
	}
	if _, _ = c.in.next(); cmd == cmdWrite { // neither can fail on what is at hand
		_ = c.in.payload(r.buf.data)
	}
	return r
}

// tryGroup is try for a request, and if it is short, for the like ones that have arrived behind it.
func (c *conn) tryGroup(first *request) error {
	short := first.whole == nil && first.length <= groupRequestSize
	if !short || first.cmd == cmdRead && c.export.eachReader == nil || first.cmd == cmdWrite && c.export.eachWriter == nil {
		return c.try(first)
	}
	if c.group == nil {
		c.group = new(group)
	}
	g := c.group
	g.requests, g.data, g.offsets = g.requests[:0], g.data[:0], g.offsets[:0]
	for r := first; r != nil; r = c.takeShort(first.cmd) {
		if g.add(r); len(g.requests) == groupRequests {
			break
		}
	}
	if len(g.requests) == 1 {
		return c.try(first)
	}

	c.lone = 0
	call := c.relief.begin()
	if first.cmd == cmdRead {
		c.export.eachReader.TryReadEach(g.data, g.offsets, g.done[:len(g.data)])
	} else {
		c.export.eachWriter.TryWriteEach(g.data, g.offsets, g.done[:len(g.data)])
	}
	for i, r := range g.requests {
		r.applied = g.done[i]
	}
	return c.afterTry(call, first, g.requests[1:]...)
}
