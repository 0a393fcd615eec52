package blockcache

import "time"

// Stats is a snapshot of a cache. Its counts run from New and never fall, but
// are not all taken at the same instant.
type Stats struct {
	Pages int // the size of the cache
	Dirty int // pages that await or are in write-back
	// OldestDirty is the age of the page that is next to be written, or 0 if none is dirty.
	OldestDirty time.Duration

	// Misses counts reads of the Store. To share another caller's read is a hit.
	Hits, Misses [Classes]uint64
	// ReadAheads counts the reads that ReadAhead made, which are not among Misses.
	ReadAheads uint64
	// WindowHits counts the hits that fell inside the correlation window.
	WindowHits uint64

	// Moves between the queues.
	SmallToMain, SmallToGhost, GhostToMain uint64
	// HandSkips counts the slots that the hands passed as dirty or pinned.
	HandSkips uint64
	// HandPasses counts the entries that Main's hand passed for their Ref bit.
	HandPasses uint64

	// WriteBacks counts the pages written, whatever the cause.
	WriteBacks uint64
	// Of those, the pages written by Flush and Page.WriteBack, by a miss that
	// found no clean page, and by a shrink. The rest are WriteOldest's.
	FlushWrites, EvictionWrites, ResizeWrites uint64
}

// hitCounts is a sum of entries' counters.
type hitCounts struct {
	byClass  [Classes]uint64
	inWindow uint64
}

func (h *hitCounts) add(e *entry) {
	for class := range Classes {
		h.byClass[class] += e.hits[class].Load()
	}
	h.inWindow += e.windowHits.Load()
}

// takeFrom moves the counts out of a claimed entry.
func (h *hitCounts) takeFrom(e *entry) {
	for class := range Classes {
		h.byClass[class] += e.hits[class].Swap(0)
	}
	h.inWindow += e.windowHits.Swap(0)
}

// Stats returns a snapshot. Hits are counted by page, so it takes time in
// proportion to the size of the cache; it holds up nothing but a shrink.
func (c *Cache) Stats() Stats {
	c.statsMu.Lock()
	defer c.statsMu.Unlock()
	p := &c.policy
	s := p.stats()
	s.Dirty = c.dirty.count()
	s.ReadAheads = c.readAheads.Load()
	s.FlushWrites = c.written[forFlush].Load()
	s.EvictionWrites = c.written[forEviction].Load()
	s.ResizeWrites = c.written[forResize].Load()
	s.WriteBacks = s.FlushWrites + s.EvictionWrites + s.ResizeWrites + c.written[forBeingOldest].Load()
	if closed := s.Pages == 0; !closed {
		if since, ok := c.dirty.oldest(); ok {
			s.OldestDirty = c.dirty.now().Sub(since)
		}
	}
	for class := range Classes {
		s.Misses[class] = c.misses[class].Load()
	}
	hits := c.dropped
	for id := entryID(1); id <= entryID(s.Pages); id++ {
		hits.add(p.entries.At(id))
	}
	s.Hits, s.WindowHits = hits.byClass, hits.inWindow
	return s
}

// stats returns the part of a snapshot that the policy counts.
func (p *policy) stats() Stats {
	return Stats{
		Pages:        int(p.size.Load()),
		SmallToMain:  p.smallToMain.Load(),
		SmallToGhost: p.smallToGhost.Load(),
		GhostToMain:  p.ghostToMain.Load(),
		HandSkips:    p.handSkips.Load(),
		HandPasses:   p.handPasses.Load(),
	}
}

// keepHitsPast saves the counts of entries that are about to go. c.statsMu is held.
func (c *Cache) keepHitsPast(last entryID) {
	for id := c.policy.size.Load(); id > last; id-- {
		c.dropped.takeFrom(c.policy.entries.At(id))
	}
}

// swapHits lets a page that has moved keep its rank. Nobody can pin from.
func (c *Cache) swapHits(from, to *entry) {
	c.statsMu.Lock()
	defer c.statsMu.Unlock()
	for class := range Classes {
		from.hits[class].Store(to.hits[class].Swap(from.hits[class].Load()))
	}
}
