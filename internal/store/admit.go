package store

import "fmt"

// maxChangePages is the most pages that one map change may take.
const maxChangePages = 16

// Admit reports whether there is room for one map change: up to 16
// calls of NewPage, and one of Log, none of which can then fail.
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
	case s.readOnly:
		return nil
	case len(s.reserve.reserved) < s.checkpointShare()+maxChangePages,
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
	case err == nil, !s.logHasRoom(slotsForReserve), s.cutting, len(s.space.retired) > 0,
		s.reserve.size() >= s.checkpointShare()+maxChangePages:
		return ErrNoRoom
	case IsNoSpace(err):
		return fmt.Errorf("the metadata reserve is used up: %w", err)
	}
	return err
}

// NewPage returns a block for a map page of the present generation.
func (s *Store) NewPage() PBN {
	if s.readOnly {
		return s.scratch.newPage()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reserve.consumed++; s.reserve.consumed == s.pageBudget() {
		s.notify()
	}
	return s.reserve.pop()
}

// RetirePage takes back a map page's block. It is reserved again after the next checkpoint.
func (s *Store) RetirePage(p PBN) {
	if p >= maxPBN {
		return // a scratch page
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reserve.retired = append(s.reserve.retired, p)
}
