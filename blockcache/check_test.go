package blockcache

import (
	"errors"
	"fmt"
)

// check verifies the invariants of a cache that nobody is using.
func (c *Cache) check() error {
	p := &c.policy
	small := map[entryID]bool{}
	for slot := range p.small.size.Load() {
		if id := p.small.at(slot); id != none && id <= p.size.Load() {
			small[id] = true
		}
	}
	if n := c.Pages(); len(small) != smallSize(n) || int(p.small.size.Load()) != len(small) || int(p.main.size.Load()) != mainSize(n) {
		return fmt.Errorf("cache of %d has %d entries in Small's %d slots, and %d slots in Main", n, len(small), p.small.size.Load(), p.main.size.Load())
	}
	var liveCount, dirtyCount, freeInMain int
	for id := entryID(1); id <= p.size.Load(); id++ {
		e := p.entries.At(id)
		state := e.state.Load()
		switch {
		case state&(pinMask|writing|leaving) != 0, state&(live|loading) == live|loading, state&(live|popular) == popular:
			return fmt.Errorf("entry %d is still in use: state %#x", id, state)
		case (state&inSmall != 0) != small[id]:
			return fmt.Errorf("entry %d is in the wrong queue: state %#x", id, state)
		case !small[id] && (e.slot >= p.main.size.Load() || p.main.at(e.slot) != id):
			return fmt.Errorf("entry %d is not in its slot %d", id, e.slot)
		case state&(dirty|changed) != 0 && state&(live|dirty|changed) != live|dirty|changed:
			return fmt.Errorf("entry %d is half dirty: state %#x", id, state)
		case state&live != 0:
			liveCount++
		case state&inSmall == 0:
			freeInMain++
		}
		if state&dirty != 0 {
			dirtyCount++
		}
	}
	for i := range p.lanes {
		if id := p.lanes[i].pinned.Load(); id != none {
			return fmt.Errorf("lane %d still holds %#x", i, id)
		}
	}
	if n := c.reservations.available.Load(); n != int64(p.size.Load()) {
		return fmt.Errorf("%d of %d frames are unreserved", n, p.size.Load())
	}
	return errors.Join(p.checkTable(liveCount), p.checkFree(freeInMain), p.ghost.check(), c.dirty.check(dirtyCount))
}

func (t *table) checkTable(want int) error {
	seen := map[Key]bool{}
	for i := range t.buckets.size.Load() {
		for id := t.buckets.array.At(i).word.Load(); id != none; id = t.entries.At(id).next.Load() {
			e := t.entries.At(id)
			key := Key(e.key.Load())
			if seen[key] || !e.is(live) || t.buckets.index(key) != i {
				return fmt.Errorf("key %d in bucket %d is a duplicate, dead or misplaced", key, i)
			}
			seen[key] = true
		}
	}
	if len(seen) != want {
		return fmt.Errorf("table has %d of %d live entries", len(seen), want)
	}
	return nil
}

func (p *policy) checkFree(want int) error {
	n := 0
	for id := p.entries.At(none).next.Load(); id != none && n <= want; id = p.entries.At(id).next.Load() {
		if p.entries.At(id).is(live | inSmall) {
			return fmt.Errorf("entry %d is wrongly among Main's free ones", id)
		}
		n++
	}
	if n != want {
		return fmt.Errorf("free list has %d of %d entries", n, want)
	}
	return nil
}

func (g *ghostFIFO) check() error {
	seen := map[uint32]bool{}
	for b := range g.buckets.size.Load() {
		for i := g.buckets.array.At(b).word.Load(); i != none; i = g.slots.At(i).next.Load() {
			if seen[i] || i > g.size.Load() || g.buckets.index(g.slots.At(i).key) != b {
				return fmt.Errorf("ghost slot %d is linked twice or misplaced", i)
			}
			seen[i] = true
		}
	}
	return nil
}

func (l *dirtyList) check(want int) error {
	ids, older := l.snapshot(), none
	for _, id := range ids {
		if !l.policy.entries.At(id).is(dirty) || l.frames.At(id).older != older {
			return fmt.Errorf("entry %d on the dirty list is clean or mislinked", id)
		}
		older = id
	}
	if len(ids) != want || l.count() != want {
		return fmt.Errorf("dirty list has %d and counts %d of %d entries", len(ids), l.count(), want)
	}
	return nil
}
