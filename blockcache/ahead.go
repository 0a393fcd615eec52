package blockcache

// ReadAhead starts to read a page that is likely to be wanted soon, unless it is
// cached or no frame is to be had at once. It never waits, and a failure is left
// for the Get that wants the page to meet again.
//
// To read ahead is not an access. It counts neither a hit nor a miss, and a page
// that is never used is not promoted to Main and leaves no key in Ghost.
func (c *Cache) ReadAhead(key Key) {
	if id, _ := c.policy.probe(key); id != none || !c.tryReserve(1) {
		return
	}
	c.readingAhead.Go(func() {
		defer c.Unreserve(1)
		id := c.policy.admitAhead(key)
		c.vacant.notify()
		if id == none {
			return
		}
		p := c.page(id)
		defer p.Release()
		p.frame().io.Lock()
		defer p.frame().io.Unlock()
		p.entry.state.Or(loading)
		if existing := c.policy.insert(id, key); existing != none {
			c.page(existing).Release()
			return
		}
		c.readAheads.Add(1)
		_ = c.read(p, key) // Any Get that shares this read is given the error.
	})
}

// admitAhead is admit for a page that nobody has asked for yet. Even one that
// Ghost knows must wait for its first use to earn a place in Main.
func (p *policy) admitAhead(key Key) entryID {
	defer p.gate.enter(key).RUnlock()
	id := p.admitOnTrial()
	if id == none {
		return none
	}
	flags := ahead
	if p.ghost.take(key) {
		flags |= used
	}
	p.entries.At(id).state.Or(flags)
	return id
}

// firstUse stands in for the miss that reading ahead has saved. It sets Ref only
// if that miss would have found the page in Ghost, and so put it in Main.
func (e *entry) firstUse() {
	if e.state.And(^ahead)&(ahead|used) == ahead|used {
		e.state.Or(ref)
	}
}
