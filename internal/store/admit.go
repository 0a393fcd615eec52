package store

import (
	"fmt"

	"github.com/thinbd/thinbd/mapping"
)

// Change is a step that takes blocks from the reserve.
type Change = mapping.Change

// usualPages is more than any change of a map takes.
const usualPages = 16

// underWay sums up the changes between Admit and Done.
type underWay struct{ changes, pages int }

// Admit sets aside the room for one map change: c.Pages calls of NewPage, and
// one of Log, none of which can then fail. The caller makes no cut before Done.
func (s *Store) Admit(c Change) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.awaitRoom(c)
	if err == nil {
		s.underWay.changes++
		s.underWay.pages += c.Pages
	}
	return err
}

// Done ends a change that was admitted.
func (s *Store) Done(c Change) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.underWay.changes--
	s.underWay.pages -= c.Pages
	s.changeDone.Broadcast()
}

// awaitRoom is admit, which also waits for the changes under way if they might
// use that room up. The caller holds s.mu.
func (s *Store) awaitRoom(c Change) error {
	for {
		if err := s.admit(c); err != nil || s.underWay.changes == 0 {
			return err
		}
		if len(s.reserve.reserved) >= s.checkpointShare()+s.underWay.pages+c.Pages && s.logHasRoom(slotsForChange) {
			return nil
		}
		s.changeDone.Wait()
	}
}

// admit refuses c if it would lack room even by itself. The caller holds s.mu.
func (s *Store) admit(c Change) error {
	switch {
	case s.Err() != nil || s.readOnly:
		return s.Err()
	case len(s.reserve.reserved) < s.checkpointShare()+c.Pages, s.reserve.size() < s.reserveNeed(c),
		s.log.used()+slotsForChange > len(s.log.slots),
		!s.replaying && s.reserve.consumed >= 2*s.pageBudget():
		return ErrNoRoom
	}
	return nil
}

// reserveNeed returns the size that the reserve must have for c. An optional
// change leaves half of it to those that free data, which a full volume needs.
func (s *Store) reserveNeed(c Change) int {
	need := s.checkpointShare() + c.Pages
	if c.Optional && !s.replaying {
		need += s.fixed.reserve() / 2
	}
	return need
}

// HasRoom reports whether Admit would succeed.
func (s *Store) HasRoom(c Change) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.admit(c) == nil
}

// MakeRoom tries to let Admit succeed. It returns ErrNoRoom if that takes a
// checkpoint, and another error if not even a checkpoint would do.
func (s *Store) MakeRoom(c Change) error {
	err := s.replenishBy(max(c.Pages-usualPages, 0))
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.admit(c) == nil:
		return nil
	case err == nil, !s.logHasRoom(slotsForReserve), s.cutting, len(s.space.retired) > 0, s.reserve.size() >= s.reserveNeed(c):
		return ErrNoRoom
	case IsNoSpace(err) && !c.Optional:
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
	if p >= MaxPBN {
		return // a scratch page
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reserve.retired = append(s.reserve.retired, p)
}
