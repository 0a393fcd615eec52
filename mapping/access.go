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
