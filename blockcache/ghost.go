package blockcache

import (
	"sync/atomic"

	"github.com/thinbd/thinbd/internal/base/reserved"
)

// ghostFIFO remembers the keys that last left Small without Ref: a ring of
// keys, with a hash table through it. Slots are numbered from 1.
type ghostFIFO struct {
	slots   reserved.Array[ghostSlot]
	buckets buckets
	hand
}

type ghostSlot struct {
	key   Key
	next  atomic.Uint32 // guarded by the lock of key's bucket
	taken atomic.Bool   // guards key against an add that has lapped the ring
}

// add remembers key in place of the oldest one.
func (g *ghostFIFO) add(key Key) {
	i := g.advance() + 1
	slot := g.slots.At(i)
	if !slot.taken.CompareAndSwap(false, true) {
		return // Forgetting a key costs a miss at worst.
	}
	defer slot.taken.Store(false)

	g.vacate(slot)
	b := g.buckets.lock(key)
	slot.key = key
	slot.next.Store(b.head())
	b.setHead(i)
	b.unlock()
}

func (g *ghostFIFO) vacate(slot *ghostSlot) {
	b := g.buckets.lock(slot.key)
	defer b.unlock()
	g.unlink(b, func(s *ghostSlot) bool { return s == slot })
}

// resize adds empty slots to the end of the array, or forgets the keys there.
// The gate is shut.
func (g *ghostFIFO) resize(size uint32) {
	for i := g.size.Load(); i > size; i-- {
		g.vacate(g.slots.At(i))
	}
	g.set(g.position(), size)
}

func (g *ghostFIFO) node(i uint32) (Key, *atomic.Uint32) {
	slot := g.slots.At(i)
	return slot.key, &slot.next
}

// take forgets key, and reports whether it was known.
func (g *ghostFIFO) take(key Key) bool {
	b := g.buckets.lock(key)
	defer b.unlock()
	return g.unlink(b, func(s *ghostSlot) bool { return s.key == key })
}

func (g *ghostFIFO) unlink(b *bucket, match func(*ghostSlot) bool) bool {
	var prev *ghostSlot
	for i := b.head(); i != none; i = prev.next.Load() {
		slot := g.slots.At(i)
		if match(slot) {
			if prev == nil {
				b.setHead(slot.next.Load())
			} else {
				prev.next.Store(slot.next.Load())
			}
			return true
		}
		prev = slot
	}
	return false
}
