package blockcache

// Page is a pin on a cached page. It must be released exactly once, and neither
// it nor its bytes may be used after that.
type Page struct {
	cache *Cache
	entry *entry
	id    entryID
	lane  *lane // that holds the pin; nil if the entry counts it
}

func (p Page) frame() *frame { return p.cache.frames.At(p.id) }

// Bytes returns the page's content. The cache does not keep readers apart from
// a change: that is for the structure which the pages make up.
func (p Page) Bytes() []byte { return p.cache.pages.At(p.id - 1) }

// Release drops the pin.
func (p Page) Release() {
	if p.lane != nil && !p.lane.release() {
		return
	}
	if state := p.cache.policy.unpin(p.id, p.entry); state&pinMask == 0 {
		p.cache.vacant.notify()
	}
}

// Key returns the page's present key, and false once the page has been
// discarded or displaced.
func (p Page) Key() (Key, bool) {
	return Key(p.entry.key.Load()), p.entry.is(live)
}

// Lock begins a change and marks the page dirty. It excludes other changes and
// write-back's copy, and never waits for I/O. Until Unlock, the caller may lock
// other pages and use Bytes, Key and Dirty, but nothing else of the cache.
func (p Page) Lock() {
	p.frame().content.Lock()
	if !p.entry.is(changed) {
		p.cache.dirty.mark(p.id)
	}
}

// Unlock ends a change.
func (p Page) Unlock() { p.frame().content.Unlock() }

// Dirty reports whether the latest change has yet to be written completely.
// A discarded or displaced page is not dirty.
func (p Page) Dirty() bool { return p.entry.state.Load()&(live|dirty) == live|dirty }

// Rekey moves the page to a new key, with the same frame and the same standing
// in the policy, and displaces any page that is cached under that key. It never
// waits for I/O or a frame.
//
// A dirty page will be written under the new key. A clean one stays clean, so
// Lock it before the release if the Store lacks it under that key.
func (p Page) Rekey(key Key) {
	p.frame().content.Lock()
	defer p.Unlock()
	wasDirty := p.Dirty()
	p.cache.publish(p, key)
	if wasDirty {
		p.cache.dirty.mark(p.id)
	}
}

// Discard forgets the page and any unwritten change. Pins on it stay valid and
// must still be released; the last release frees the frame. Discard does not
// wait for a write in flight, but Flush does.
func (p Page) Discard() {
	c := p.cache
	p.entry.state.Add(onePin) // the caller's may be in a lane, and a page without one would be free at once
	c.policy.remove(p.id)
	c.forget(p.id)
}
