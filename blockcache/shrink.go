package blockcache

import (
	"context"
	"errors"
	"time"

	"github.com/thinbd/thinbd/internal/base/breakpoint"
)

const (
	// stepWrites is how many writes end a step of a shrink.
	stepWrites = 16

	// Others are held up while a shrink waits for a page or for frames, and they
	// may be the ones it is waiting for. So it waits only so long for the next
	// release, and twice as long in the next step.
	minPatience = 2 * time.Millisecond
	maxPatience = 256 * time.Millisecond
	firstPoll   = 20 * time.Microsecond
)

// shrinkTowards drops entries from the end of the arrays, down to the given
// number or to the first that it cannot have yet.
func (c *Cache) shrinkTowards(ctx context.Context, pages int) error {
	if c.resizing.patience > 0 && c.reservations.returned.subscribers.Load() > 0 {
		time.Sleep(minPatience) // Those whom the last step held back in vain go first.
	}
	size := c.Pages()
	// The frames are withheld first, so that every reservation can still be met.
	c.reservations.available.Add(int64(pages - size))
	defer func() { c.Unreserve(c.Pages() - pages) }()
	owed := func() int64 { return -c.reservations.available.Load() }
	ok, err := c.await(ctx, owed, func() (bool, error) { return owed() <= 0, nil })

	last := entryID(size)
	enough := c.written[forResize].Load() + stepWrites
	for ok && int(last) > pages && c.written[forResize].Load() < enough && ctx.Err() == nil {
		if ok, err = c.retire(ctx, last); ok {
			last--
			c.resizing.patience = 0
		}
	}
	if int(last) == size {
		return err
	}
	return errors.Join(err, c.dropPast(last))
}

// dropPast removes entries that have been retired, and gives back their memory.
func (c *Cache) dropPast(last entryID) error {
	for id := c.policy.size.Load(); id > last; id-- {
		c.readErrors.Delete(id)
	}
	c.mapped.Lock()
	c.keepHitsPast(last)
	c.policy.truncate(int(last))
	c.mapped.Unlock()
	c.vacant.notify()
	c.dirty.resized()
	return shrink(c.entryArrays(), int(last))
}

// retire claims an entry for good, and reports whether it could. A page such as
// a tree's root may never be without a pin, or stay clean, unless new users
// are kept off it for a while.
func (c *Cache) retire(ctx context.Context, id entryID) (bool, error) {
	if ok, err := c.tryRetire(id); ok || err != nil {
		return ok, err
	}
	breakpoint.Reach(breakpoint.TailBusy)
	e := c.policy.entries.At(id)
	defer c.resizing.reopened.notify()
	defer e.state.And(^leaving)
	pins := func() int64 { return int64(e.state.Load() & pinMask) }
	return c.await(ctx, pins, func() (bool, error) {
		e.state.Or(leaving)
		return c.tryRetire(id)
	})
}

// findAfterMove pins the entry of key, or returns none. If a shrink wants that
// entry, it first waits for the shrink to take it or give up. It waits only once:
// the next step may begin before it wakes, and be waiting for the caller's pins.
func (c *Cache) findAfterMove(key Key) entryID {
	id := c.policy.find(key)
	if id == none {
		return none
	}
	p := c.page(id)
	if !p.entry.is(leaving) {
		return id
	}
	p.Release()
	s := &c.resizing.reopened
	s.subscribe()
	defer s.unsubscribe()
	if seen := s.count(); p.entry.is(leaving) {
		s.wait(seen)
	}
	return c.policy.find(key)
}

func (c *Cache) tryRetire(id entryID) (bool, error) {
	e := c.policy.entries.At(id)
	if e.state.Load()&(pinMask|dirty) == dirty && c.dirty.pin(id) {
		if _, err := c.writeAndRelease(id, forResize); err != nil {
			return false, err
		}
		breakpoint.Reach(breakpoint.TailWritten)
	}
	state := e.state.Load()
	if busy(state) {
		return false, nil
	}
	r := &c.resizing
	if victim := r.victims.claim(&c.policy, r.victims.rank(e, state), entryID(r.target)); victim != none {
		to := c.page(victim)
		defer to.Release()
		breakpoint.Reach(breakpoint.BeforeMove)
		if !c.move(c.page(id), to) {
			return false, nil
		}
		c.swapHits(e, to.entry)
		return true, nil
	}
	return c.policy.drop(id, state), nil
}

// move claims an entry that is idle, and gives its page to one that the caller
// has claimed. The bucket stays locked, so nobody finds the page missing and
// reads or changes a second copy.
func (c *Cache) move(from, to Page) bool {
	t := &c.policy.table
	key := Key(from.entry.key.Load())
	b := t.buckets.lock(key)
	defer b.unlock()
	state := from.entry.state.Load()
	if busy(state) || state&live == 0 || Key(from.entry.key.Load()) != key || !from.entry.claim(state) {
		return false
	}
	copy(to.Bytes(), from.Bytes())
	to.entry.state.Or(state & used)
	if h := heatOf(state); h == hot || h == warm && to.entry.is(inSmall) {
		to.entry.state.Or(ref)
	}
	t.unlink(b, from.id)
	t.link(b, to.id, key)
	return true
}

// await polls until try succeeds or fails, or patience runs out. To be told of
// releases instead would put a lock in the way of every hit.
//
// Patience starts afresh whenever held, the pins or frames in the way, reaches a
// new low. Otherwise users that overlap, and are each slower than maxPatience,
// would keep a shrink out for good.
func (c *Cache) await(ctx context.Context, held func() int64, try func() (bool, error)) (bool, error) {
	patience := min(max(2*c.resizing.patience, minPatience), maxPatience)
	deadline, lowest := time.Now().Add(patience), held()
	for pause := firstPoll; ; pause = min(2*pause, minPatience) {
		if ok, err := try(); ok || err != nil {
			return ok, err
		}
		if n := held(); n < lowest {
			deadline, lowest = time.Now().Add(patience), n
		}
		if !time.Now().Before(deadline) {
			c.resizing.patience = patience
			return false, nil
		}
		if err := ctx.Err(); err != nil {
			return false, err
		}
		time.Sleep(pause)
	}
}
