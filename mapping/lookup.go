package mapping

// Lookup returns the extent or hole that starts at lbn, cut to at most n
// blocks. What follows it may be of the same kind.
func (t *Tree) Lookup(lbn LBN, n Blocks) (Mapping, error) {
	var one [1]Mapping
	_, err := t.LookupMany(one[:], lbn, n)
	return one[0], err
}

// LookupMany is TryLookupMany that reads the pages which are not cached. If it has
// to, it finds only the first extent or hole. The slice must have room for one.
func (t *Tree) LookupMany(into []Mapping, lbn LBN, n Blocks) (found int, err error) {
	if found := t.TryLookupMany(into, lbn, n); found > 0 {
		return found, nil
	}
	if into[0], err = t.lookupWithReads(lbn, n); err != nil {
		return 0, err
	}
	return 1, nil
}

func (t *Tree) lookupWithReads(lbn LBN, n Blocks) (Mapping, error) {
	o := op{Tree: t}
	defer o.finish()
	if err := o.reserve(); err != nil {
		return Mapping{}, err
	}
	e := hole(lbn, n)
	err := o.run(func() error {
		if t.head.Height == 0 {
			return nil // it was emptied meanwhile
		}
		err := o.descend(lbn)
		if err == nil {
			e = find(o.path[0].node, o.path[0].hi, lbn, n)
			t.follow(o.path[0].ref)
			t.walks.expect(o.path[0].hi)
		}
		return err
	})
	return e, err
}

// TryLookup is Lookup if every page on the way is cached and sound, and
// otherwise returns false. It pins one page at a time and waits for nothing
// while it does, so it needs no reservation.
func (t *Tree) TryLookup(lbn LBN, n Blocks) (Mapping, bool) {
	var one [1]Mapping
	ok := t.TryLookupMany(one[:], lbn, n) > 0
	return one[0], ok
}

// TryLookupMany is TryLookup that goes on to the extents and holes that follow, until
// the n blocks, their leaf or the slice into ends. It returns how many it has stored,
// which is 0 where TryLookup would return false.
func (t *Tree) TryLookupMany(into []Mapping, lbn LBN, n Blocks) (found int) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.head.Height == 0 {
		return copy(into, []Mapping{hole(lbn, n)})
	}
	for r := t.root(); ; {
		page, ok := t.forest.cache.Lookup(r.key(), r.class())
		if !ok {
			return 0
		}
		nd := node(page.Bytes())
		t.report(r, nd, false)
		if r.verify(nd) != nil {
			page.Release()
			return 0
		}
		if r.level == 0 {
			for end := min(lbn+LBN(n), r.hi); found < len(into) && (found == 0 || lbn < end); found++ {
				m := find(nd, r.hi, lbn, n)
				into[found], lbn, n = m, m.End(), n-m.Len
			}
			page.Release()
			t.follow(r)
			return found
		}
		r = nd.child(r, nd.floor(lbn))
		page.Release()
	}
}

// find answers a lookup from the leaf that covers lbn and ends at hi.
func find(page node, hi, lbn LBN, n Blocks) Mapping {
	leaf := page.leaf()
	i := leaf.last(lbn)
	if i >= 0 {
		if e := leaf.mapping(i); e.End() > lbn {
			return e.clip(lbn, lbn+LBN(n))
		}
	}
	if i+1 < leaf.count() {
		hi = leaf.start(i + 1)
	}
	return hole(lbn, min(n, Blocks(hi-lbn)))
}

func hole(lbn LBN, n Blocks) Mapping { return Mapping{Extent: Extent{LBN: lbn, Len: n}} }
