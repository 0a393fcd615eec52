package mapping

// LeafAccess is a use of a leaf that the cache counts as a hit or a miss of
// class [Leaves].
type LeafAccess struct {
	Page, Parent uint64 // IDs, which stay with a page when it moves; the root's parent is 0
	Write        bool   // it is part of a change, not of a lookup
}

// report follows each successful Lookup or Get in the cache, while n cannot change.
func (t *Tree) report(r ref, n node, write bool) {
	if t.forest.onLeaf != nil && r.level == 0 {
		t.forest.onLeaf(LeafAccess{n.id(), r.parent, write})
	}
}

// reportRead is report for a page that was read with no lock held. Its block may
// have been reused since, for a page that this tree or another is just making.
func (o *op) reportRead(r ref, n node) {
	o.mu.RLock()
	defer o.mu.RUnlock()
	o.forest.mu.Lock()
	id := n.id()
	o.forest.mu.Unlock()
	if r.level == 0 && id != 0 {
		o.forest.onLeaf(LeafAccess{id, r.parent, o.write})
	}
}
