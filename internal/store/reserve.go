package store

import (
	"cmp"
	"fmt"
	"slices"
)

// maxChangePages is the most pages that one map change may take.
const maxChangePages = 16

// reserve is the pool of metadata blocks. The host has really allocated them,
// they count as owned, and they are not punched while they belong to it.
type reserve struct {
	free     []PBN // handed out from the end
	retired  []PBN // given back since the last cut
	cooling  []PBN // given back before it; free once that checkpoint commits
	consumed int   // handed out since the last cut
}

// size counts the blocks that are free, or will be after a checkpoint.
func (r *reserve) size() int { return len(r.free) + len(r.retired) + len(r.cooling) }

func (r *reserve) pop() PBN {
	p := r.free[len(r.free)-1]
	r.free = r.free[:len(r.free)-1]
	return p
}

func (r *reserve) add(run Run) {
	for p := run.end(); p > run.PBN; p-- {
		r.free = append(r.free, p-1)
	}
}

// sortFree orders the free blocks so that the lowest is handed out first.
func (r *reserve) sortFree() {
	slices.SortFunc(r.free, func(a, b PBN) int { return cmp.Compare(b, a) })
}

// reserveFloor returns how many free blocks are kept for checkpoints alone.
// One checkpoint writes at most a whole space map before it frees the old one,
// and the space map may grow by as much, so twice its size always suffices.
// The caller holds s.mu, as for the three methods that follow.
func (s *Store) reserveFloor() int {
	groups := len(s.space.homes)
	return 2 * (groups + indexBlocks(groups+s.reserve.size()))
}

func (s *Store) reserveTarget() int { return s.reserveFloor() + s.fixed.reserve() }
func (s *Store) reserveStep() int   { return max(s.fixed.reserve()/16, maxChangePages) }
func (s *Store) reserveLow() bool   { return len(s.reserve.free) < s.reserveTarget()-s.reserveStep() }

// reserveShort is reserveLow as it would be after a checkpoint. The caller holds s.mu.
func (s *Store) reserveShort() bool { return s.reserve.size() < s.reserveTarget()-s.reserveStep() }

// pageBudget returns after how many new pages a checkpoint is due. Changes wait
// at twice that. It bounds the space held by old copies of pages, and the time
// and memory that a recovery needs.
func (s *Store) pageBudget() int { return 8 * s.fixed.reserve() }

// replenish fills the reserve up to its target: with the lowest blocks, or if
// the host refuses those, with blocks that it holds already.
func (s *Store) replenish() error {
	err := s.fillReserve(0, s.space.pack)
	if IsNoSpace(err) {
		err = s.fillReserve(0, s.reuse)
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
	want := s.reserveTarget() + extra - len(s.reserve.free)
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
	s.claim(r)
	s.reserve.add(r)
	s.record(record{recordReserve, Extent{PBN: r.PBN, Len: r.Len}})
	return nil
}

// spareReserve returns by how many blocks the reserve exceeds its target and
// the given working set, or 0 if they are too few to bother. The caller holds s.mu.
func (s *Store) spareReserve(workingSet int) int {
	if spare := s.reserve.size() - s.reserveTarget() - workingSet; spare > s.fixed.reserve()/2 {
		return spare
	}
	return 0
}

// shedReserve frees what the reserve holds beyond the need of another interval
// like the last one. The caller holds s.mu and is making a cut.
func (s *Store) shedReserve() {
	r := &s.reserve
	slices.Sort(r.retired)
	r.sortFree()
	spare := s.spareReserve(r.consumed)
	fromRetired := min(spare, len(r.retired))
	keep := len(r.retired) - fromRetired
	for _, p := range slices.Concat(r.retired[keep:], r.free[:spare-fromRetired]) {
		s.space.free(Run{p, 1})
	}
	r.retired, r.free = r.retired[:keep], slices.Delete(r.free, 0, spare-fromRetired)
}

// lowerReserve exchanges the reserve's blocks that lie far up the store for the
// lowest ones, since they would keep a file long after its data has gone.
func (s *Store) lowerReserve() {
	s.mu.Lock()
	far, count := PBN(2*s.space.taken.count), 0
	for _, p := range s.reserve.free {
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
	r.sortFree()
	for ; len(r.free) > s.reserveTarget() && r.free[0] >= far; r.free = r.free[1:] {
		s.space.free(Run{r.free[0], 1})
		s.notify()
	}
	for i := range s.space.homes {
		if home := &s.space.homes[i]; home.at >= far {
			home.dirty = true // the next checkpoint moves it
		}
	}
}

// Admit reports whether there is room for one map change: up to 16
// calls of NewPage, and one of Mapped or Unmapped, none of which can then fail.
// The caller makes one change at a time, and no cut during it.
func (s *Store) Admit() error {
	if err := s.Err(); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.admit()
}

func (s *Store) admit() error {
	switch {
	case s.scratch != nil:
		return nil
	case len(s.reserve.free) < s.reserveFloor()+maxChangePages,
		!s.logHasRoom(slotsForChange),
		!s.replaying && s.reserve.consumed >= 2*s.pageBudget():
		return ErrNoRoom
	}
	return nil
}

// MakeRoom tries to let Admit succeed. It returns ErrNoRoom if that takes a
// checkpoint, and another error if not even a checkpoint would do.
func (s *Store) MakeRoom() error {
	err := s.replenish()
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.admit() == nil:
		return nil
	case err == nil, !s.logHasRoom(slotsForReserve), s.cutting, len(s.space.freed) > 0,
		s.reserve.size() >= s.reserveFloor()+maxChangePages:
		return ErrNoRoom
	case IsNoSpace(err):
		return fmt.Errorf("the metadata reserve is used up: %w", err)
	}
	return err
}

// NewPage returns a block for a map page of the present generation.
func (s *Store) NewPage() PBN {
	if s.scratch != nil {
		return s.scratch.newPage()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reserve.consumed++; s.reserve.consumed == s.pageBudget() {
		s.notify()
	}
	return s.reserve.pop()
}

// FreePage takes back a map page's block. It can be used again after the next checkpoint.
func (s *Store) FreePage(p PBN) {
	if p >= maxPBN {
		return // a scratch page
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reserve.retired = append(s.reserve.retired, p)
}
