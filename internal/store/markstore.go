package store

import (
	"errors"
	"fmt"
	"strings"

	"github.com/thinbd/thinbd/backing"
)

// ErrNoRoomForMark says that a volume of an earlier format is too full to be given a mark.
var ErrNoRoomForMark = errors.New("the volume is too full to be given a mark; free some space and start again")

// IsTakenOver reports whether a store has failed because another host took its
// mark. A failure keeps only the text of its cause.
func IsTakenOver(failure error) bool {
	return failure != nil && strings.Contains(failure.Error(), errTakenOver.Error())
}

// obey puts all of the store's I/O under the lease of m, unless that is nil.
func (s *Store) obey(m *mark) {
	if m == nil {
		return
	}
	s.mark, s.dev, s.try = m, m.guard(s.dev), nil
	if setLength := s.host.setLength; setLength != nil {
		s.host.setLength = func(size int64) error {
			return m.lease.during(func() error { return setLength(size) })
		}
	}
}

// reportMark has the loss of the mark fail the store, and notes what a reader
// should know of it. The store's tail must be settled.
func (s *Store) reportMark() {
	m := s.mark
	if m == nil {
		return
	}
	lose := s.lose
	m.onLoss.Store(&lose)
	for _, err := range []error{m.claim.fault, m.pulse.fault} {
		if err != nil {
			s.found.Harmless = append(s.found.Harmless, fmt.Errorf("the mark is unusable until a writer takes it: %w", err))
		}
	}
}

// Marked reports whether the volume keeps a mark, and so bypasses the host's cache.
func (s *Store) Marked() bool { return s.mark != nil }

// AwaitLease waits while the mark's lease has lapsed, and fails if it has ended.
// Even an answer that needs no I/O is out of date once another host has written.
func (s *Store) AwaitLease() error {
	if s.mark == nil {
		return nil
	}
	return s.mark.lease.await()
}

// Leased reports whether AwaitLease would succeed at once.
func (s *Store) Leased() bool {
	return s.mark == nil || !s.mark.lease.started() || s.mark.lease.running()
}

// ConfirmReads fails if the store is read-only, and another host may have written
// to the volume since it was opened.
func (s *Store) ConfirmReads() error { return s.mark.confirmReads() }

// ReleaseMark lets the next writer start at once, on any host. No I/O may be under
// way, and none may follow. For a read-only store, it includes ConfirmReads.
func (s *Store) ReleaseMark() error { return s.mark.release() }

// PlaceMark gives a volume that has no mark two blocks of the reserve for one, and
// reports whether it did. The next checkpoint records them. The log must have had
// no record since the last checkpoint, and the store must not be shared yet.
func (s *Store) PlaceMark() (placed bool, err error) {
	if s.readOnly || s.fixed.Mark != (markPlace{}) {
		return false, nil
	}
	place, ok := s.takeMarkPlace()
	if !ok {
		return false, ErrNoRoomForMark
	}
	if err := writeFreeMark(s.dev, s.fixed.ID, place); err != nil {
		return false, err
	}
	if s.tail != nil { // it must keep no witness of blocks that change behind its back
		for _, p := range place.blocks() {
			s.tail.forget(p, p+1)
		}
	}
	if s.mark == nil {
		return true, nil
	}
	s.mark.place = place
	return true, s.mark.take(Site{})
}

func (s *Store) takeMarkPlace() (place markPlace, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.reserve.reserved)-2 < s.checkpointShare() {
		return markPlace{}, false
	}
	s.reserve.sortReserved() // blocks far up would keep a file long
	s.fixed.Mark = markPlace{s.reserve.pop(), s.reserve.pop()}
	return s.fixed.Mark, true
}

// evictWriter comes before a volume is destroyed. It fails if another host's
// writer is alive, and otherwise leaves the mark taken, so that none wakes or starts.
func evictWriter(dev backing.Device) error {
	m, err := takeMark(dev, false, Site{})
	if m != nil {
		m.lease.stop()
	}
	if errors.Is(err, backing.ErrTruncated) {
		return nil // the mark is cut off, and nobody can hold it
	}
	return err
}
