package blockcache

import (
	"sync"
	"sync/atomic"

	"github.com/thinbd/thinbd/internal/base/reserved"
)

// freeList holds Main's free entries. It is a ring through the entry of none,
// forwards by next and backwards by prevFree, so a shrink can take out any one.
type freeList struct {
	entries *reserved.Array[entry]
	length  atomic.Int32

	// mu guards last, the links, and the listed flag. A full cache never takes it.
	mu   sync.Mutex
	last entryID
}

// add lists an entry if it is free and in Main. A shrink may have claimed or
// dropped it since the caller saw it so.
func (l *freeList) add(id entryID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.linkAfter(none, id)
}

// extend lists new entries, to be claimed in the order in which the hand goes.
func (l *freeList) extend(first, last entryID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.last = last
	for id := first; id <= last; id++ {
		l.linkAfter(l.entries.At(none).prevFree().Load(), id)
	}
}

// truncate keeps out the entries past last, none of which is listed.
func (l *freeList) truncate(last entryID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.last = last
}

// pop claims the first free entry, or returns none.
func (l *freeList) pop() entryID {
	if l.length.Load() == 0 {
		return none
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if id := l.entries.At(none).next.Load(); l.unlink(id, onePin) {
		return id
	}
	return none
}

// remove reports whether an entry was listed, and if so gives it a new state:
// onePin claims it, and inSmall leaves it free in Small.
func (l *freeList) remove(id entryID, state uint32) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.unlink(id, state)
}

func (l *freeList) linkAfter(prev, id entryID) {
	if id > l.last {
		return
	}
	e := l.entries.At(id)
	for {
		state := e.state.Load()
		if state&(pinMask|live|inSmall|listed) != 0 {
			return
		}
		if e.state.CompareAndSwap(state, listed) {
			break
		}
	}
	next := l.entries.At(prev).next.Swap(id)
	l.entries.At(next).prevFree().Store(id)
	e.next.Store(next)
	e.prevFree().Store(prev)
	l.length.Add(1)
}

// unlink takes an entry off the list, if it is on it, and gives it a new state.
func (l *freeList) unlink(id entryID, state uint32) bool {
	e := l.entries.At(id)
	if !e.is(listed) {
		return false
	}
	prev, next := e.prevFree().Load(), e.next.Load()
	l.entries.At(prev).next.Store(next)
	l.entries.At(next).prevFree().Store(prev)
	e.state.Store(state)
	l.length.Add(-1)
	return true
}
