package blockcache

import (
	"sync"
	"time"

	"github.com/thinbd/thinbd/internal/base/reserved"
)

// dirtyList holds the dirty pages, oldest first, and discarded pages for as
// long as a write of them is in flight. An entry on it is live or pinned, and so
// is safe to pin. The list is a ring through the frame of none.
type dirtyList struct {
	policy *policy
	frames *reserved.Array[frame]
	now    func() time.Time
	epoch  time.Time // what frame.since counts from

	// mu guards the links, the fields below, and setting or clearing the dirty
	// and writing flags. Hits, misses that find a clean page, and further changes
	// to a dirty page do not take it.
	mu      sync.Mutex
	length  int
	watcher func(dirty, pages int)
}

func (l *dirtyList) init(p *policy, frames *reserved.Array[frame], now func() time.Time) {
	l.policy, l.frames, l.now, l.epoch = p, frames, now, now()
}

// mark records a change to a page whose content lock is held. The age of a page
// is that of its oldest change which write-back has not copied.
func (l *dirtyList) mark(id entryID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.policy.entries.At(id)
	if e.state.Load()&(live|changed) != live {
		return
	}
	l.frames.At(id).since = l.now().Sub(l.epoch)
	if e.state.Or(dirty|changed|used)&dirty != 0 {
		l.unlink(id)
		l.append(id)
		return
	}
	l.append(id)
	l.setLength(l.length + 1)
}

// forget drops a pinned entry that has left the table.
func (l *dirtyList) forget(id entryID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.settle(id)
}

// beginWrite reports whether a page, whose content lock is held, needs writing.
// If so, endWrite must follow.
func (l *dirtyList) beginWrite(id entryID) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.settle(id)
	e := l.policy.entries.At(id)
	if !e.is(dirty) {
		return false
	}
	e.state.Or(writing)
	e.state.And(^changed)
	return true
}

// endWrite sends a page that could not be written to the back, so that one bad
// block does not hold up the rest.
func (l *dirtyList) endWrite(id entryID, written bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.policy.entries.At(id)
	if !written {
		e.state.Or(changed)
		l.unlink(id)
		l.append(id)
	}
	e.state.And(^writing)
	l.settle(id)
}

// settle takes an entry off the list if it has nothing left to write.
func (l *dirtyList) settle(id entryID) {
	e := l.policy.entries.At(id)
	state := e.state.Load()
	if state&(dirty|writing) != dirty || state&(live|changed) == live|changed {
		return
	}
	e.state.And(^(dirty | changed))
	l.unlink(id)
	l.setLength(l.length - 1)
}

// pinOldest pins the oldest entry whose state has none of the bits in skip, or
// returns none.
func (l *dirtyList) pinOldest(skip uint32) entryID {
	l.mu.Lock()
	defer l.mu.Unlock()
	for id := l.after(none); id != none; id = l.after(id) {
		if e := l.policy.entries.At(id); !e.is(skip) {
			e.state.Add(onePin)
			return id
		}
	}
	return none
}

// pin pins an entry if it is on the list.
func (l *dirtyList) pin(id entryID) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.policy.entries.At(id)
	if !e.is(dirty) {
		return false
	}
	e.state.Add(onePin)
	return true
}

func (l *dirtyList) snapshot() []entryID {
	l.mu.Lock()
	defer l.mu.Unlock()
	ids := make([]entryID, 0, l.length)
	for id := l.after(none); id != none; id = l.after(id) {
		ids = append(ids, id)
	}
	return ids
}

func (l *dirtyList) oldest() (time.Time, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.length == 0 {
		return time.Time{}, false
	}
	return l.epoch.Add(l.frames.At(l.after(none)).since), true
}

func (l *dirtyList) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.length
}

func (l *dirtyList) setLength(n int) {
	l.length = n
	if l.watcher != nil {
		l.watcher(n, int(l.policy.size.Load()))
	}
}

func (l *dirtyList) after(id entryID) entryID { return l.frames.At(id).newer }

func (l *dirtyList) append(id entryID) {
	f, end := l.frames.At(id), l.frames.At(none)
	f.older, f.newer = end.older, none
	l.frames.At(end.older).newer = id
	end.older = id
}

func (l *dirtyList) unlink(id entryID) {
	f := l.frames.At(id)
	l.frames.At(f.older).newer = f.newer
	l.frames.At(f.newer).older = f.older
}

// resized tells the watcher of the cache's new size.
func (l *dirtyList) resized() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.setLength(l.length)
}
