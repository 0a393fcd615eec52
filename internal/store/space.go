package store

import "fmt"

// The percentages of its capacity at which a volume warns that it is filling up.
const (
	RunningLow = 80
	NearlyFull = 95
)

// space knows the state of every block; the package comment names the states.
type space struct {
	allocator
	used      bitset     // a subset of taken
	homes     []homeSlot // for each group of used
	end       PBN        // no block from here on has been used since the last cut
	retired   []Run      // of data, and of the reserve when it shrinks
	releasing []Run      // only Cut and Commit change it

	// unpunched is the free blocks that are yet to be punched. None lies below unpunchedFrom.
	unpunched     bitset
	unpunchedFrom PBN
	// A punch leaves blocks with the host if it fails, or covers a part of one of
	// the host's. Only a full host is asked for those: held is the next range that
	// it holds, free or not, and no such free block lies below it.
	held struct{ start, end PBN }
}

// markUsed adds r to what the next checkpoint records as used.
func (sp *space) markUsed(r Run) {
	sp.take(r)
	sp.used.add(r)
	sp.end = max(sp.end, r.end())
	sp.touch(r)
}

// retire ends the use of r. It stays taken until the next checkpoint releases it.
func (sp *space) retire(r Run) {
	sp.used.remove(r)
	sp.retired = appendRun(sp.retired, r)
	sp.touch(r)
}

// release makes releasing blocks free.
func (sp *space) release(r Run) {
	sp.put(r)
	sp.unpunched.add(r)
	sp.unpunchedFrom = min(sp.unpunchedFrom, r.PBN)
}

// firstUnpunched returns MaxPBN if there is none.
func (sp *space) firstUnpunched() PBN {
	sp.unpunchedFrom = sp.unpunched.next(sp.unpunchedFrom, MaxPBN, true)
	return sp.unpunchedFrom
}

// touch has the next checkpoint write the bitmaps of r.
func (sp *space) touch(r Run) {
	for len(sp.homes) < len(sp.used.groups) {
		sp.homes = append(sp.homes, homeSlot{})
	}
	for g := groupOf(r.PBN); g < min(groupsBelow(r.end()), len(sp.homes)); g++ {
		sp.homes[g].dirty = true
	}
}

// resetSpace leaves nothing used but the superblocks, the log, the mark and the catalog.
func (s *Store) resetSpace() {
	groups := groupsBelow(s.fixed.End)
	s.space.used, s.space.taken, s.space.top = bitset{groups: make([]group, groups)}, bitset{}, 0
	s.space.homes, s.index, s.reserve = nil, nil, reserve{}
	s.space.markUsed(Run{0, Blocks(s.fixed.firstFree())})
	for _, p := range s.fixed.Mark.blocks() {
		s.space.markUsed(Run{p, 1})
	}
	s.catalog.each(func(p PBN, _ PageNumber) {
		if p < s.fixed.End {
			s.space.markUsed(Run{p, 1})
		}
	})
}

// Restore notes that a map of the checkpoint uses r, to rebuild a lost record of
// free space. It reports whether r had no other owner.
func (s *Store) Restore(r Run) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	owned := &s.space.taken
	if s.resumed() {
		owned = &s.space.used // the log has taken blocks that the maps hold too
	}
	if !r.within(0, s.fixed.End) || owned.hasAny(r) {
		return false
	}
	s.space.markUsed(r)
	return true
}

// capacity returns the limit in bytes, or 0 if there is none to speak of.
func (sp *space) capacity() int64 {
	if sp.limit == MaxPBN {
		return 0
	}
	return sp.limit.Offset()
}

func (sp *space) percentUsed() Blocks { return sp.used.count * 100 / Blocks(sp.limit) }

// markUsed is space.markUsed for a store in use. The caller holds s.mu.
func (s *Store) markUsed(r Run) {
	before := s.space.percentUsed()
	if s.space.markUsed(r); s.space.percentUsed() != before {
		s.notify()
	}
}

// Allocate sets aside up to n contiguous blocks for a disk, at lbn. The caller
// writes them, whole, and then calls Log or Abandon. Data never eats into
// the metadata reserve: if that cannot be kept full, Allocate fails.
func (s *Store) Allocate(disk Slot, lbn LBN, n Blocks) (Extent, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.needsRefill(len(s.reserve.reserved)) {
		s.mu.Unlock()
		err := s.replenish()
		s.mu.Lock()
		if err != nil && s.needsRefill(s.reserve.size()) {
			return Extent{}, err
		}
	}
	var r Run
	if n <= poolWrite {
		if r = s.pool.draw(n); r.Len > 0 {
			return Extent{LBN: lbn, PBN: r.PBN, Len: r.Len}, nil
		}
	}
	// A gap in a file is free only on a host that has holes and room.
	if s.host.sparse && s.frugal == 0 {
		r = s.space.place(diskAddress(disk, lbn), n)
	} else {
		r = s.reuse(n)
		s.frugal -= min(s.frugal, r.Len)
	}
	if err := s.handOut(r); err != nil {
		return Extent{}, err
	}
	return Extent{LBN: lbn, PBN: r.PBN, Len: r.Len}, nil
}

// handOut readies the blocks that the allocator has just taken for a write. The
// caller holds s.mu, which handOut may let go of meanwhile.
func (s *Store) handOut(r Run) error {
	if r.Len == 0 {
		s.shedPool()
		if len(s.space.retired)+len(s.space.releasing) > 0 {
			return fmt.Errorf("%w, and %w", s.space.errFull(), ErrReleasing)
		}
		return s.space.errFull()
	}
	s.space.unpunched.remove(r)
	for s.punching.overlaps(r) {
		s.punched.Wait()
	}
	if r.end() <= s.length.end {
		return nil
	}
	s.mu.Unlock()
	defer s.mu.Lock()
	return s.lengthen(r)
}

// Abandon takes back blocks from Allocate that were never mapped. It punches
// them at once: among the unpunched blocks, they would pass for ones that the
// host holds.
func (s *Store) Abandon(r Run) {
	if s.Err() == nil {
		_ = s.punch(r) // the next open tries again
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.space.put(r)
}

// Retire takes back data blocks that no map has any more, or the pages of a
// deleted map. They are free after the next checkpoint.
func (s *Store) Retire(e Extent) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.space.retired) == 0 {
		s.notify()
	}
	s.space.retire(RunOf(e))
}
