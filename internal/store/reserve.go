package store

import (
	"cmp"
	"fmt"
	"slices"
)

// reserve is the pool of metadata blocks. The host has really allocated them,
// they count as used, and they are not punched while they belong to it.
type reserve struct {
	reserved  []PBN // handed out from the end
	retired   []PBN
	releasing []PBN
	consumed  int // handed out since the last cut
}

// size counts the blocks that are reserved, or will be after a checkpoint.
func (r *reserve) size() int { return len(r.reserved) + len(r.retired) + len(r.releasing) }

func (r *reserve) pop() PBN {
	p := r.reserved[len(r.reserved)-1]
	r.reserved = r.reserved[:len(r.reserved)-1]
	return p
}

func (r *reserve) add(run Run) {
	for p := run.end(); p > run.PBN; p-- {
		r.reserved = append(r.reserved, p-1)
	}
}

// sortReserved orders the reserved blocks so that the lowest is handed out first.
func (r *reserve) sortReserved() {
	slices.SortFunc(r.reserved, func(a, b PBN) int { return cmp.Compare(b, a) })
}

// checkpointShare returns how many reserved blocks are kept for checkpoints
// alone. One checkpoint writes at most a whole space map before it retires the
// old one, and the space map may grow by as much, so twice its size always
// suffices, beside the catalog's share. The caller holds s.mu, as for the two methods that follow.
func (s *Store) checkpointShare() int {
	groups := len(s.space.homes)
	return 2*(groups+indexBlocks(groups+s.reserve.size()+s.catalog.blocks)) + s.catalog.share()
}

// reserveTarget returns how many blocks a full reserve has.
func (s *Store) reserveTarget() int { return s.checkpointShare() + s.fixed.reserve() }

// needsRefill reports whether a reserve of so many blocks is far enough below
// its target to be worth a call to the host.
func (s *Store) needsRefill(blocks int) bool {
	return blocks < s.reserveTarget()-max(s.fixed.reserve()/16, usualPages)
}

// pageBudget returns after how many new pages a checkpoint is due. Changes wait
// at twice that. It bounds the space held by old copies of pages, and the time
// and memory that a recovery needs.
func (s *Store) pageBudget() int { return 8 * s.fixed.reserve() }

// replenish fills the reserve up to its target: with the lowest blocks, or if
// the host refuses those, with blocks that it holds already.
func (s *Store) replenish() error { return s.replenishBy(0) }

// replenishBy is replenish up to extra blocks more.
func (s *Store) replenishBy(extra int) error {
	err := s.fillReserve(extra, s.space.pack)
	if IsNoSpace(err) {
		err = s.fillReserve(extra, s.reuse)
	}
	return err
}

// fillReserve takes blocks until the reserve has its target and extra more.
func (s *Store) fillReserve(extra int, take func(Blocks) Run) error {
	s.replenishMu.Lock()
	defer s.replenishMu.Unlock()
	for {
		r, err := s.takeForReserve(extra, take)
		if err != nil || r.Len == 0 {
			return err
		}
		if err = s.dev.Allocate(r.PBN.Offset(), r.Len.Bytes()); err != nil {
			s.noteWrite(err)
			err = fmt.Errorf("extend the metadata reserve: %w", err)
		} else {
			err = s.addToReserve(r)
		}
		if err != nil {
			s.Abandon(r)
			return err
		}
	}
}

// takeForReserve returns no blocks if the reserve has enough.
func (s *Store) takeForReserve(extra int, take func(Blocks) Run) (Run, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	want := s.reserveTarget() + extra - len(s.reserve.reserved)
	if want <= 0 {
		return Run{}, nil
	}
	if !s.logHasRoom(slotsForReserve) {
		return Run{}, ErrNoRoom
	}
	r := take(Blocks(want))
	return r, s.handOut(r)
}

// addToReserve logs the addition, so that a recovery on a full host finds
// every block that the changes it replays had at hand.
func (s *Store) addToReserve(r Run) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.logHasRoom(slotsForReserve) {
		return ErrNoRoom
	}
	s.markUsed(r)
	s.reserve.add(r)
	s.record(record{recordReserve, Extent{PBN: r.PBN, Len: r.Len}})
	return nil
}

// surplus returns by how many blocks the reserve exceeds its target and
// the given working set, or 0 if they are too few to bother. The caller holds s.mu.
func (s *Store) surplus(workingSet int) int {
	if extra := s.reserve.size() - s.reserveTarget() - workingSet; extra > s.fixed.reserve()/2 {
		return extra
	}
	return 0
}

// shedReserve retires what the reserve holds beyond the need of another interval
// like the last one. The caller holds s.mu and is making a cut.
func (s *Store) shedReserve() {
	r := &s.reserve
	slices.Sort(r.retired)
	r.sortReserved()
	extra := s.surplus(r.consumed)
	fromRetired := min(extra, len(r.retired))
	keep := len(r.retired) - fromRetired
	for _, p := range slices.Concat(r.retired[keep:], r.reserved[:extra-fromRetired]) {
		s.space.retire(Run{p, 1})
	}
	r.retired, r.reserved = r.retired[:keep], slices.Delete(r.reserved, 0, extra-fromRetired)
}

// lowerReserve exchanges the reserve's blocks that lie far up the store for the
// lowest ones, since they would keep a file long after its data has gone.
func (s *Store) lowerReserve() {
	s.mu.Lock()
	far, count := PBN(2*s.space.taken.count), 0
	for _, p := range s.reserve.reserved {
		if p >= far {
			count++
		}
	}
	if count == 0 || s.replaying {
		s.mu.Unlock()
		return
	}
	s.space.closeWindows(Run{0, Blocks(far)}) // or the lowest blocks could be far up too
	s.mu.Unlock()

	_ = s.fillReserve(count, s.space.pack) // without room for these, the far ones stay

	s.mu.Lock()
	defer s.mu.Unlock()
	r := &s.reserve
	r.sortReserved()
	for ; len(r.reserved) > s.reserveTarget() && r.reserved[0] >= far; r.reserved = r.reserved[1:] {
		s.space.retire(Run{r.reserved[0], 1})
		s.notify()
	}
	for i := range s.space.homes {
		if home := &s.space.homes[i]; home.at >= far {
			home.dirty = true // the next checkpoint moves it
		}
	}
	s.catalog.each(func(p PBN, page PageNumber) {
		if p >= far {
			s.catalog.rewrite[page] = true
		}
	})
}
