package blockcache

import (
	"context"
	"fmt"
	"sync"
	"time"
)

// resizeState is what a resize carries from one step to the next.
type resizeState struct {
	reopened signal // an entry is no longer leaving

	mu      sync.Mutex // held for a step; guards the fields below and those of a rehash
	target  int
	victims victimSearch
	stalled time.Duration // how long a shrink last waited in vain; 0 once it gets on
}

// stepSize is how many entries one step adds or drops. A step also shifts
// Small's slots, so a fixed number would make a large resize quadratic.
func stepSize(entries int) int { return max(256, entries/256) }

// Pages returns the present size of the cache.
func (c *Cache) Pages() int { return int(c.policy.size.Load()) }

// CheckSize returns an error if the cache cannot be resized to that many pages.
func (c *Cache) CheckSize(pages int) error { return checkSize(pages, c.limit) }

// ResizeStep takes the cache a small step towards the given size, and reports
// whether it is there, with any spare memory given back. The cache is whole
// after each step, failed or not, and the next may have another target.
//
// A shrink writes back the dirty pages that are in its way, and fails if a write
// does. It waits for pinned pages and reserved frames, so the caller must hold
// none; a step gives up once none has been released for a fraction of a second,
// to try again in the next. ctx ends a step early, but does not interrupt a write.
func (c *Cache) ResizeStep(ctx context.Context, pages int) (done bool, err error) {
	if err := c.CheckSize(pages); err != nil {
		return false, err
	}
	if err := ctx.Err(); err != nil {
		return false, err
	}
	r, p := &c.resizing, &c.policy
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.target != pages {
		r.target, r.victims, r.stalled = pages, newVictimSearch(p, pages), 0
	}

	// The tables grow first and shrink last, so that chains are never long.
	switch size := c.Pages(); {
	case p.rehashing():
		err = p.continueRehash()
	case pages < size:
		err = c.shrinkTowards(ctx, max(pages, size-stepSize(size)))
	case pages != p.hashedFor:
		err = p.beginRehash(pages)
	case pages > size:
		err = c.growTo(min(pages, size+stepSize(size)))
	default:
		return true, nil
	}
	if err != nil {
		return false, fmt.Errorf("resize the cache to %d pages: %w", pages, err)
	}
	return false, nil
}

func (c *Cache) growTo(pages int) error {
	if err := grow(c.entryArrays(), pages); err != nil {
		return err
	}
	added := pages - c.Pages()
	c.policy.extend(pages)
	c.Unreserve(added)
	c.vacant.notify()
	c.dirty.resized()
	return nil
}
