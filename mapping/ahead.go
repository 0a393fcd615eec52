package mapping

import "sync/atomic"

// walks remembers where the leaves that lookups lately missed end. A lookup in
// the leaf that starts at such a place is taken for a walk in order. There are
// several places, since a guest interleaves its streams.
type walks [1 << walkBits]atomic.Uint64

const walkBits = 3

func (w *walks) slot(lbn LBN) *atomic.Uint64 {
	const golden = 0x9e3779b97f4a7c15
	return &w[uint64(lbn)*golden>>(64-walkBits)]
}

// expect notes that a walk would come to the leaf that starts at lbn next.
func (w *walks) expect(lbn LBN) { w.slot(lbn).Store(uint64(lbn)) }

// arrive reports, to one caller only, that a walk was expected at lbn.
func (w *walks) arrive(lbn LBN) bool {
	slot := w.slot(lbn)
	return lbn != 0 && slot.Load() == uint64(lbn) && slot.CompareAndSwap(uint64(lbn), 0)
}

// follow starts to read the leaf after this one, if a walk has just come to it.
// Like TryLookup it waits for nothing. The caller holds t.mu.
func (t *Tree) follow(leaf ref) {
	if !t.walks.arrive(leaf.lo) || leaf.hi == MaxLBN {
		return
	}
	t.walks.expect(leaf.hi)
	r := t.root()
	for r.level > 0 {
		page, ok := t.forest.cache.Lookup(r.key(), r.class())
		if !ok {
			return
		}
		nd := node(page.Bytes())
		if ok = r.verify(nd) == nil; ok {
			r = nd.child(r, nd.floor(leaf.hi))
		}
		page.Release()
		if !ok {
			return
		}
	}
	t.forest.cache.ReadAhead(r.key())
}
