package mapping

// LeafAccess is a use of a leaf that the cache counts as a hit or a miss of
// class [Leaves]. Package volume has the same type, and documents its fields.
type LeafAccess struct {
	Page, Parent uint64
	Write        bool
}

// report follows each successful Lookup or Get in the cache, while n cannot change.
func (t *Tree) report(r ref, n node, write bool) {
	if t.onLeaf != nil && r.level == 0 {
		t.onLeaf(LeafAccess{n.id(), r.parent, write})
	}
}
