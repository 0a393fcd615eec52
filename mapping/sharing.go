package mapping

// Amount is a quantity of blocks, by what they hold.
type Amount struct{ Data, Pages Blocks }

// Sharing is how a tree stands to its base. A page is born in its generation,
// and an extent in the Since of the tree that maps it. So whatever was born
// before Since came from the base, and all else is the tree's own. The zero
// value is for a tree with no base.
type Sharing struct {
	Since Generation
	// Before is the base's Since, when it was last set.
	Before Generation
	// Below is how far the base has been deleted. Under it, the base holds
	// nothing any more, so the tree's own are all that were born from Before on.
	Below LBN
	// Added is the tree's own data and pages.
	Added Amount
	// Dropped counts the data that the base had added, and the tree has let go of.
	Dropped Blocks
}

// Shares reports whether something that was born then, and lies at lbn, came
// from the base. A page lies at the last block that it covers.
func (s Sharing) Shares(born Generation, lbn LBN) bool {
	if lbn < s.Below {
		return born < s.Before
	}
	return born < s.Since
}

func (t *Tree) shares(r ref) bool { return t.head.Shares(r.gen, r.hi-1) }

// ownPart returns the part of m that is the tree's own, which may be empty.
func (t *Tree) ownPart(m Mapping) Extent {
	switch {
	case m.Birth >= t.head.Since:
		return m.Extent
	case m.Birth >= t.head.Before:
		return clip(m.Extent, 0, t.head.Below)
	}
	return Extent{}
}

// letGo accounts for data that the tree no longer maps, and frees what no other tree has.
func (t *Tree) letGo(m Mapping) {
	own := t.ownPart(m)
	if own.Len > 0 {
		t.forest.store.Retire(own)
		t.addData(-int64(own.Len))
	}
	if m.Birth >= t.head.Before {
		t.head.Dropped += m.Len - own.Len
	}
	t.head.Mapped -= m.Len
}

func (t *Tree) addData(blocks int64) {
	t.head.Added.Data += Blocks(blocks)
	t.forest.data.Add(blocks)
}

func (t *Tree) addPages(n int64) {
	t.head.Added.Pages += Blocks(n)
	t.forest.pages.Add(n)
}
