package blockcache

import (
	"context"
	"errors"
	"time"

	"github.com/thinbd/thinbd/internal/base/breakpoint"
)

// A shrink can give back memory only at the end of the arrays, whatever pages
// lie there. So each step does this:
//
//  1. It withholds the frames that will go, so every reservation can still be met.
//  2. It retires the last entries one by one. A dirty page is written first. A
//     page moves over one of a lower rank among those that stay, or is dropped.
//  3. It takes those entries out of the queues, and gives back their memory.
//
// Reservations can stall 1, and pins can stall 2. The shrink then holds back new
// users while it waits, but they may be the very ones that it is waiting for. So
// the step ends after minStall without a release, and lets them through. The next
// step allows twice as long, up to maxStall.
const (
	minStall   = 2 * time.Millisecond
	maxStall   = 256 * time.Millisecond
	firstPoll  = 20 * time.Microsecond
	stepWrites = 16 // so many writes end a step
)

// shrinkTowards drops entries from the end of the arrays, down to the given
// number or to the first that it cannot have yet.
func (c *Cache) shrinkTowards(ctx context.Context, pages int) error {
	if c.resizing.stalled > 0 && c.reservations.returned.subscribers.Load() > 0 {
		time.Sleep(minStall) // Those whom the last step held back in vain go first.
	}
	size := c.Pages()
	c.reservations.available.Add(int64(pages - size))
	defer func() { c.Unreserve(c.Pages() - pages) }()
	owed := func() int64 { return -c.reservations.available.Load() }
	ok, err := c.await(ctx, owed, func() (bool, error) { return owed() <= 0, nil })

	last := entryID(size)
	enough := c.written[forResize].Load() + stepWrites
	for ok && int(last) > pages && c.written[forResize].Load() < enough && ctx.Err() == nil {
		if ok, err = c.retire(ctx, last); ok {
			last--
			c.resizing.stalled = 0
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
	c.policy.truncate(int(last))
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
	defer c.vacant.notify()
	if c.policy.gather(id, e)&(pinMask|dirty) == dirty && c.dirty.pin(id) {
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
	if victim := r.victims.dropBelow(&c.policy, r.victims.rank(e, state), entryID(r.target)); victim != none {
		to := c.page(victim)
		defer to.Release()
		breakpoint.Reach(breakpoint.BeforeMove)
		if !c.move(c.page(id), to) {
			return false, nil
		}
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
	state, heat := from.entry.state.Load(), from.entry.heat.Load()
	if busy(state) || state&live == 0 || Key(from.entry.key.Load()) != key || !from.entry.claim(state) {
		return false
	}
	copy(to.Bytes(), from.Bytes())
	to.entry.heat.Store(heat)
	to.entry.state.Or(state & used)
	if r := rankOf(state); r == referenced || r == usedBefore && to.entry.is(inSmall) {
		to.entry.state.Or(ref)
	}
	t.unlink(b, from.id)
	t.link(b, to.id, key)
	return true
}

// await polls until try succeeds or fails, or the step stalls. To be told of
// releases instead would put a lock in the way of every hit.
//
// The wait starts afresh whenever held, the pins or frames in the way, reaches a
// new low. Otherwise users that overlap, and are each slower than maxStall,
// would keep a shrink out for good.
func (c *Cache) await(ctx context.Context, held func() int64, try func() (bool, error)) (bool, error) {
	limit := min(max(2*c.resizing.stalled, minStall), maxStall)
	deadline, lowest := time.Now().Add(limit), held()
	for pause := firstPoll; ; pause = min(2*pause, minStall) {
		if ok, err := try(); ok || err != nil {
			return ok, err
		}
		if n := held(); n < lowest {
			deadline, lowest = time.Now().Add(limit), n
		}
		if !time.Now().Before(deadline) {
			c.resizing.stalled = limit
			return false, nil
		}
		if err := ctx.Err(); err != nil {
			return false, err
		}
		time.Sleep(pause)
	}
}
