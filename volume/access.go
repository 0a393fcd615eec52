package volume

import "github.com/thinbd/thinbd/mapping"

// LeafAccess is a use of a leaf of a map that the cache counts as a hit or a
// miss of class [LeafPages]. Only a miss whose read fails has none, as it yields no ID.
type LeafAccess struct {
	// Page is the leaf's ID. IDs count from 1, stay with a page when it moves to
	// another block, and are not reused.
	Page uint64
	// Parent is the ID of the page above it, or 0 if the leaf is the root.
	Parent uint64
	// Write tells a change of the map from a lookup. Overwriting mapped data is a lookup.
	Write bool
}

// leafObserver returns OnLeafAccess as the tree takes it.
func (o Options) leafObserver() func(mapping.LeafAccess) {
	observe := o.OnLeafAccess
	if observe == nil {
		return nil
	}
	return func(a mapping.LeafAccess) { observe(LeafAccess(a)) }
}
