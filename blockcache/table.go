package blockcache

import (
	"sync/atomic"

	"github.com/thinbd/thinbd/internal/base/reserved"
)

// table maps keys to entries. At most one live entry has a given key: an entry
// becomes live, or changes its key while live, only under that key's bucket
// lock. Whoever clears an entry's live flag unlinks it.
//
// find, insert, replace and remove pass the gate themselves.
type table struct {
	entries reserved.Array[entry]
	buckets buckets
	gate    gate
}

// maxProbes bounds a search without the lock, which a chain that changes under
// it could lead in circles.
const maxProbes = 8

func bucketsFor(entries int) int { return entries + entries/2 }

func (t *table) node(id entryID) (Key, *atomic.Uint32) {
	e := t.entries.At(id)
	return Key(e.key.Load()), &e.next
}

// probe searches without the bucket lock, and during a rehash only the new
// bucket. It may miss an entry that is there, and the caller must check the key
// again once it has pinned the one it finds.
func (t *table) probe(key Key) (entryID, *entry) {
	id := t.buckets.array.At(t.buckets.index(key)).head()
	for n := 0; id != none && n < maxProbes; n++ {
		e := t.entries.At(id)
		if Key(e.key.Load()) == key {
			return id, e
		}
		id = e.next.Load()
	}
	return none, nil
}

// find pins the live entry of key, or returns none.
func (t *table) find(key Key) entryID {
	defer t.gate.enter(key).RUnlock()
	b := t.buckets.lock(key)
	defer b.unlock()
	return t.pinIn(b, key)
}

// insert makes a claimed entry live under key, unless the key has an entry
// already: then it pins and returns that one.
func (t *table) insert(id entryID, key Key) (existing entryID) {
	defer t.gate.enter(key).RUnlock()
	b := t.buckets.lock(key)
	defer b.unlock()
	if existing = t.pinIn(b, key); existing == none {
		t.link(b, id, key)
	}
	return existing
}

// replace makes a pinned entry, live or not, live under key. If that displaces
// another entry, it pins and returns that one.
func (t *table) replace(id entryID, key Key) (displaced entryID) {
	defer t.gate.enter(key).RUnlock()
	e := t.entries.At(id)
	from, to := t.lockEntryAnd(e, key)
	defer unlockBoth(from, to)
	if e.is(live) {
		if Key(e.key.Load()) == key {
			return none
		}
		t.unlink(from, id)
	}
	if displaced = t.pinIn(to, key); displaced != none {
		t.entries.At(displaced).state.And(^live)
		t.unlink(to, displaced)
	}
	t.link(to, id, key)
	return displaced
}

// remove takes a pinned entry out of the table, if it is still there.
func (t *table) remove(id entryID) {
	defer t.gate.enter(Key(id)).RUnlock()
	e := t.entries.At(id)
	b, other := t.lockEntryAnd(e, Key(e.key.Load()))
	defer unlockBoth(b, other)
	if e.state.And(^live)&live != 0 {
		t.unlink(b, id)
	}
}

// removeClaimed unlinks an entry that was live until the caller claimed it.
func (t *table) removeClaimed(id entryID) Key {
	key := Key(t.entries.At(id).key.Load())
	b := t.buckets.lock(key)
	defer b.unlock()
	t.unlink(b, id)
	return key
}

// lockEntryAnd locks the bucket of e's present key and that of key.
func (t *table) lockEntryAnd(e *entry, key Key) (own, other *bucket) {
	for {
		present := e.key.Load()
		own, other = t.buckets.lockBoth(Key(present), key)
		if e.key.Load() == present {
			return own, other
		}
		unlockBoth(own, other)
	}
}

func (t *table) pinIn(b *bucket, key Key) entryID {
	for id := b.head(); id != none; {
		e := t.entries.At(id)
		if Key(e.key.Load()) == key {
			if e.pin() {
				return id
			}
		}
		id = e.next.Load()
	}
	return none
}

func (t *table) link(b *bucket, id entryID, key Key) {
	e := t.entries.At(id)
	e.key.Store(uint64(key))
	e.next.Store(b.head())
	e.state.Or(live)
	b.setHead(id)
}

func (t *table) unlink(b *bucket, id entryID) {
	next := t.entries.At(id).next.Load()
	if b.head() == id {
		b.setHead(next)
		return
	}
	prev := t.entries.At(b.head())
	for prev.next.Load() != id {
		prev = t.entries.At(prev.next.Load())
	}
	prev.next.Store(next)
}
