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

// Stats returns a snapshot.
func (c *Cache) Stats() Stats {
	c.statsMu.Lock()
	defer c.statsMu.Unlock()
	s := c.policy.stats()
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
	return s
}

// stats returns the part of a snapshot that the policy counts.
func (p *policy) stats() Stats {
	s := Stats{
		Pages:        int(p.size.Load()),
		SmallToMain:  p.smallToMain.Load(),
		SmallToGhost: p.smallToGhost.Load(),
		GhostToMain:  p.ghostToMain.Load(),
		HandSkips:    p.handSkips.Load(),
		HandPasses:   p.handPasses.Load(),
	}
	for i := range p.lanes {
		l := &p.lanes[i]
		for class := range Classes {
			s.Hits[class] += l.hits[class].Load()
		}
		s.WindowHits += l.windowHits.Load()
	}
	return s
}
