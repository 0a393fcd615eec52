package blockcache

import "sync/atomic"

// entryID numbers the entries from 1. An entry owns the frame of the same
// number for good: queues hold IDs, so a page never moves in memory.
type entryID = uint32

// none ends a chain or a list.
const none entryID = 0

// An entry's state is a count of pins and these flags, in one word, so that a
// pin and an eviction exclude each other by one compare-and-swap. An entry that
// is neither live nor pinned is free.
const (
	onePin  uint32 = 1
	pinMask uint32 = 1<<pinBits - 1
	pinBits        = 20
)

const (
	ahead   uint32 = 1 << (pinBits + iota) // read ahead, and not asked for since
	live                                   // the table maps the entry's key to it
	inSmall                                // in Small, not in Main
	ref                                    // the paper's Ref bit
	loading                                // the paper's "Doing I/O": not read yet
	dirty                                  // on the dirty list
	changed                                // changed since write-back last copied it
	writing                                // a write-back is in flight
	used                                   // hit, changed or known to Ghost since it was read
	listed                                 // among Main's free entries
	leaving                                // a shrink is waiting for its pins to go, so take no new one
	popular                                // lanes may hold pins on it that the count leaves out
)

// entry is what the table and the policy know of a page.
type entry struct {
	key   atomic.Uint64
	state atomic.Uint32
	next  atomic.Uint32 // in the hash chain, or among Main's free entries
	slot  uint32        // place in Main; guarded by claiming the entry, or by the gate
	union atomic.Uint32 // use it as enteredSmall or prevFree

	heat atomic.Uint64 // about how many hits the page has had
}

// enteredSmall is the count of insertions into Small when e entered it.
func (e *entry) enteredSmall() *atomic.Uint32 { return &e.union }

// prevFree is the entry before e among Main's free ones. No entry is both there
// and in Small, and a word for each would take an entry past half a cache line.
func (e *entry) prevFree() *atomic.Uint32 { return &e.union }

func (e *entry) is(flag uint32) bool { return e.state.Load()&flag != 0 }

// pin pins e if it is live.
func (e *entry) pin() bool {
	for {
		state := e.state.Load()
		if state&live == 0 {
			return false
		}
		if e.state.CompareAndSwap(state, state+onePin) {
			return true
		}
	}
}

// claim takes an entry with the given idle state for reuse. It is left in its
// queue with one pin and not live, so nobody else can pin or claim it.
func (e *entry) claim(state uint32) bool {
	if !e.state.CompareAndSwap(state, (state&inSmall)|onePin) {
		return false
	}
	e.heat.Store(0)
	return true
}

// busy reports whether an entry in this state must be skipped by the hands.
func busy(state uint32) bool { return state&(pinMask|popular|dirty) != 0 }
