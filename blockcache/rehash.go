package blockcache

import (
	"sync/atomic"

	"github.com/thinbd/thinbd/internal/base/breakpoint"
)

// A rehash changes the number of buckets at once, within the same array. New
// links go to a key's new bucket. The stragglers in its old one are fetched by
// whoever locks that key, or else by the sweep.

// sweepStep is how many buckets of each table one step of a rehash goes through.
const sweepStep = 4096

// beginRehash sizes the tables for that many entries.
func (p *policy) beginRehash(entries int) error {
	if err := grow(p.bucketArrays(), entries); err != nil {
		return err
	}
	p.gate.shut()
	defer p.gate.open()
	p.hashedFor = entries
	p.buckets.resize(bucketsFor(entries))
	p.ghost.buckets.resize(ghostSize(entries))
	return nil
}

func (p *policy) rehashing() bool { return p.buckets.oldSize != 0 }

// continueRehash takes one step, and after the last gives back spare buckets.
func (p *policy) continueRehash() error {
	breakpoint.Reach(breakpoint.BeforeSweep)
	if tableDone, ghostDone := p.buckets.sweep(), p.ghost.buckets.sweep(); !tableDone || !ghostDone {
		return nil
	}
	p.gate.shut()
	p.buckets.oldSize, p.ghost.buckets.oldSize = 0, 0
	p.gate.open()
	return shrink(p.bucketArrays(), p.hashedFor)
}

func (bs *buckets) resize(size int) { bs.oldSize, bs.swept = bs.size.Swap(uint32(size)), 0 }

// sweep rids some old buckets of stragglers, and reports whether all are done.
func (bs *buckets) sweep() bool {
	for end := min(bs.swept+sweepStep, bs.oldSize); bs.swept < end; {
		if key, ok := bs.stragglerIn(bs.swept); ok {
			bs.fetchStragglers(key)
		} else {
			bs.swept++
		}
	}
	return bs.swept == bs.oldSize
}

func (bs *buckets) stragglerIn(i uint32) (Key, bool) {
	b := bs.array.At(i)
	if b.head() == none {
		return 0, false
	}
	b.lock()
	defer b.unlock()
	for id := b.head(); id != none; {
		key, next := bs.links.node(id)
		if bs.index(key) != i {
			return key, true
		}
		id = next.Load()
	}
	return 0, false
}

// fetchStragglers moves what is linked under key from its old bucket to its new.
func (bs *buckets) fetchStragglers(key Key) {
	if bs.oldSize == 0 {
		return
	}
	from, to := bs.lockPair(bucketOf(key, bs.oldSize), bs.index(key))
	defer unlockBoth(from, to)
	var prev *atomic.Uint32
	for id := from.head(); id != none && from != to; {
		k, link := bs.links.node(id)
		next := link.Load()
		if k != key {
			id, prev = next, link
			continue
		}
		if prev == nil {
			from.setHead(next)
		} else {
			prev.Store(next)
		}
		link.Store(to.head())
		to.setHead(id)
		id = next
	}
}
