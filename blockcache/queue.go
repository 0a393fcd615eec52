package blockcache

import (
	"sync/atomic"

	"github.com/thinbd/thinbd/internal/base/reserved"
)

// cacheLine is padding that keeps what misses write away from what hits read.
type cacheLine [64]byte

// hand goes round a ring. The ring is always full, so one index is both its
// head and its tail.
type hand struct {
	size  atomic.Uint32
	_     cacheLine
	steps atomic.Uint64
	_     cacheLine
}

func (h *hand) position() uint32 { return uint32(h.steps.Load() % uint64(max(h.size.Load(), 1))) }

// advance returns the position and moves on.
func (h *hand) advance() uint32 { return uint32((h.steps.Add(1) - 1) % uint64(h.size.Load())) }

// set puts the hand in a ring of a new size. The gate is shut.
func (h *hand) set(position, size uint32) {
	h.steps.Store(uint64(min(position, size)))
	h.size.Store(size)
}

// queue is a ring of entries. Every slot holds one, in use or free, and every
// entry is in one slot of Small or Main.
type queue struct {
	slots reserved.Array[entryID] // accessed atomically unless the gate is shut
	hand
}

func (q *queue) at(slot uint32) entryID      { return atomic.LoadUint32(q.slots.At(slot)) }
func (q *queue) put(slot uint32, id entryID) { atomic.StoreUint32(q.slots.At(slot), id) }

// widen makes n slots at the hand, for the caller to fill, and returns the
// first. The others keep their order. The gate is shut.
func (q *queue) widen(n uint32) uint32 {
	first, size := q.position(), q.size.Load()
	for slot := size; n > 0 && slot > first; slot-- {
		*q.slots.At(slot - 1 + n) = *q.slots.At(slot - 1)
	}
	q.set(first, size+n)
	return first
}

// compact removes the slots that hold none or an entry past last. The others
// keep their order. The gate is shut.
func (q *queue) compact(last entryID) {
	var kept, position uint32
	old := q.position()
	for slot := range q.size.Load() {
		if slot == old {
			position = kept
		}
		if id := *q.slots.At(slot); id != none && id <= last {
			*q.slots.At(kept) = id
			kept++
		}
	}
	q.set(position, kept)
}
