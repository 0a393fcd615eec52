package blockcache

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/internal/base/breakpoint"
	"github.com/thinbd/thinbd/internal/base/reserved"
)

// Cache is a cache of pages.
type Cache struct {
	policy policy
	frames reserved.Array[frame]
	pages  pageArray
	store  Store
	limit  int    // the most pages that there is address space for
	vacant signal // an entry may have become evictable

	_            cacheLine
	reservations reservations
	_            cacheLine
	misses       [Classes]atomic.Uint64
	readAheads   atomic.Uint64
	readingAhead sync.WaitGroup
	dirty        dirtyList
	writes       keyLocks  // keeps the writes of one key in order
	copies       sync.Pool // of *[]byte, for write-back
	readErrors   sync.Map  // entryID to the error of its last failed read

	flushDepth int
	written    [causes]atomic.Uint64
	resizing   resizeState

	// statsMu guards the dirty list's frames against Close while Stats reads them.
	statsMu sync.Mutex
}

// frame is what the cache knows of a page beyond its entry. Its locks are taken
// with a pin held, in the order io, Cache.writes, content, then a bucket's or
// the dirty list's.
type frame struct {
	io      sync.Mutex // held during a read or write, for others to wait on
	content sync.Mutex // guards the bytes and key against write-back's copy

	// Guarded by the dirty list's lock.
	older, newer entryID
	since        time.Duration
}

// New returns an empty cache, which must be closed to free its memory.
func New(o Options) (*Cache, error) {
	if err := o.validate(); err != nil {
		return nil, err
	}
	if o.Now == nil {
		o.Now = time.Now
	}
	c := &Cache{store: o.Store, limit: max(o.MaxPages, o.Pages), flushDepth: max(o.FlushDepth, 1)}
	if err := c.mapArrays(o); err != nil {
		return nil, errors.Join(fmt.Errorf("cache of %d pages: %w", o.Pages, err), c.Close())
	}
	c.vacant.init()
	c.writes.init()
	c.resizing.reopened.init()
	c.reservations.init(o.Pages)
	c.dirty.init(&c.policy, &c.frames, o.Now)
	c.copies.New = func() any {
		buf := aligned.Make(o.PageSize)
		return &buf
	}
	return c, nil
}

func (c *Cache) mapArrays(o Options) error {
	c.pages.pageSize = o.PageSize
	if err := reserve(c.frameArrays(), o.Pages, c.limit); err != nil {
		return err
	}
	return c.policy.open(o.Pages, c.limit, paperTuning)
}

// Close frees the cache's memory without writing anything. Neither the cache
// nor its pages may be in use, and only Stats and Close may be called later.
func (c *Cache) Close() error {
	c.readingAhead.Wait()
	c.statsMu.Lock()
	defer c.statsMu.Unlock()
	return errors.Join(c.policy.close(), c.frames.Close(), c.pages.Close())
}

// Lookup pins the page if it is in memory. It never does or waits for I/O, and
// counts a hit but never a miss. It may fail on a page that a shrink is moving,
// which Get would wait for.
func (c *Cache) Lookup(key Key, class Class) (Page, bool) {
	if p, ok := c.lookupLockFree(key, class); ok {
		return p, true
	}
	id := c.policy.find(key)
	if id == none {
		return Page{}, false
	}
	p := c.page(id)
	if p.entry.is(loading | leaving) {
		p.Release()
		return Page{}, false
	}
	c.countHit(p, class)
	return p, true
}

// Get pins the page, reading it if it is missing. Callers that want the same
// missing page share one read, and its error if it fails.
//
// If every page is dirty or pinned, Get writes the oldest dirty one back, and
// fails if that does. If every page is pinned, it waits for a release.
func (c *Cache) Get(key Key, class Class) (Page, error) {
	if p, ok := c.lookupLockFree(key, class); ok {
		return p, nil
	}
	if id := c.findAfterMove(key); id != none {
		return c.awaitRead(c.page(id), class)
	}
	p, err := c.frameFor(key)
	if err != nil {
		return Page{}, err
	}
	p.frame().io.Lock()
	p.entry.state.Or(loading)
	breakpoint.Reach(breakpoint.BeforeInsert)
	if existing := c.policy.insert(p.id, key); existing != none {
		p.frame().io.Unlock()
		p.Release()
		return c.awaitRead(c.page(existing), class)
	}
	c.misses[class].Add(1)
	err = c.read(p, key)
	p.frame().io.Unlock()
	if err != nil {
		p.Release()
		return Page{}, err
	}
	return p, nil
}

// Create pins a zeroed, dirty page without reading it, and displaces any page
// that is cached under key. It finds a frame as Get does, and counts neither a
// hit nor a miss.
func (c *Cache) Create(key Key) (Page, error) {
	p, err := c.frameFor(key)
	if err != nil {
		return Page{}, err
	}
	clear(p.Bytes())
	c.publish(p, key)
	p.Lock()
	defer p.Unlock()
	return p, nil
}

// lookupLockFree is the usual way to a hit. It can fail on a page that is there.
func (c *Cache) lookupLockFree(key Key, class Class) (Page, bool) {
	id, e := c.policy.probe(key)
	if id == none {
		return Page{}, false
	}
	breakpoint.Reach(breakpoint.BeforePin)
	l := c.policy.lanes.own()
	p, ok := c.pinInLane(l, id, e)
	if !ok {
		if !e.pin() {
			return Page{}, false
		}
		p = Page{c, e, id, nil}
	}
	if e.is(loading|leaving) || Key(e.key.Load()) != key {
		p.Release()
		return Page{}, false
	}
	c.countHitIn(l, p, class)
	return p, true
}

// page returns the Page for a counted pin.
func (c *Cache) page(id entryID) Page { return Page{c, c.policy.entries.At(id), id, nil} }

func (c *Cache) countHit(p Page, class Class) { c.countHitIn(c.policy.lanes.own(), p, class) }

func (c *Cache) countHitIn(l *lane, p Page, class Class) {
	c.policy.hit(p.entry, p.entry.state.Load(), l)
	if n := l.hits[class].Add(1); p.lane != nil {
		p.entry.warmBySample(n)
	} else {
		p.entry.warm()
	}
}

func (c *Cache) read(p Page, key Key) error {
	err := c.store.ReadPage(key, p.Bytes())
	if err != nil {
		c.readErrors.Store(p.id, err)
		c.policy.remove(p.id)
		return err // It stays loading, which tells those who wait.
	}
	p.entry.state.And(^loading)
	return nil
}

// awaitRead completes a Get that has pinned a page which another may be reading.
func (c *Cache) awaitRead(p Page, class Class) (Page, error) {
	if p.entry.is(loading) && !p.readSucceeds() {
		err, _ := c.readErrors.Load(p.id)
		p.Release()
		return Page{}, err.(error)
	}
	c.countHit(p, class)
	return p, nil
}

// readSucceeds waits for the read of a page and reports how it went.
func (p Page) readSucceeds() bool {
	p.frame().io.Lock()
	defer p.frame().io.Unlock()
	return !p.entry.is(loading)
}

// publish puts a pinned page in the table, in place of any other under key.
func (c *Cache) publish(p Page, key Key) {
	if displaced := c.policy.replace(p.id, key); displaced != none {
		c.forget(displaced)
	}
}

// forget drops what refers to an entry that has left the table, and then the caller's counted pin.
func (c *Cache) forget(id entryID) {
	p := c.page(id)
	c.policy.gather(id, p.entry)
	c.dirty.forget(id)
	p.Release()
}

// frameFor returns a pinned frame, not yet in the table, for the page of key.
func (c *Cache) frameFor(key Key) (Page, error) {
	id := c.policy.admit(key)
	// The policy's own pins may have hidden an entry from a waiter.
	c.vacant.notify()
	if id != none {
		return c.page(id), nil
	}

	c.vacant.subscribe()
	defer c.vacant.unsubscribe()
	for {
		seen := c.vacant.count()
		if id := c.policy.evictAny(key); id != none {
			c.vacant.notify()
			return c.page(id), nil
		}
		if id := c.dirty.pinOldest(pinMask); id == none {
			c.vacant.wait(seen)
		} else if _, err := c.writeAndRelease(id, forEviction); err != nil {
			return Page{}, err
		}
	}
}
