package blockcache

// Peek pins the page if it is in memory, without telling the policy or counting
// a hit. It never waits for I/O. Unlike Lookup it finds a page that a shrink is
// moving, so it suits a caller that must update or discard a cached copy.
func (c *Cache) Peek(key Key) (Page, bool) {
	id := c.policy.find(key)
	if id == none {
		return Page{}, false
	}
	p := c.page(id)
	if p.entry.is(loading) {
		p.Release()
		return Page{}, false
	}
	return p, true
}

// Offer is an access to a page that the caller has read for itself, perhaps with
// many others in one call. If the page is cached, that is a hit and content is
// ignored. Otherwise it is a miss, and the cache keeps a clean copy of content,
// past whose end the page's bytes are unspecified. Offer never waits for I/O or a
// frame: if the hands find none, it keeps nothing.
//
// The caller must see to it that the page does not change between its read and
// the return of Offer.
func (c *Cache) Offer(key Key, class Class, content []byte) {
	if p, ok := c.Peek(key); ok {
		c.countHit(p, class)
		p.Release()
		return
	}
	c.misses[class].Add(1)
	id := c.policy.admit(key)
	c.vacant.notify() // The policy's own pins may have hidden an entry from a waiter.
	if id == none {
		return
	}
	p := c.page(id)
	defer p.Release()
	copy(p.Bytes(), content)
	if existing := c.policy.insert(id, key); existing != none {
		c.page(existing).Release()
	}
}
