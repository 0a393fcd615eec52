package store

import (
	"errors"
	"fmt"
	"syscall"
)

// ErrAtCapacity is the lack of space that only a trim or a higher capacity cures.
var ErrAtCapacity = errors.New("the volume has reached its capacity")

const (
	// leastRoom is the free space below which a host counts as full, as some
	// refuse writes before the last block is gone.
	leastRoom = 1 << 20
	// frugalBlocks is for how many blocks a store stays frugal after the host has refused one.
	frugalBlocks = 4 * maxWindow
)

func (sp *space) errFull() error {
	return fmt.Errorf("%w of %d bytes: %w", ErrAtCapacity, sp.limit.Offset(), syscall.ENOSPC)
}

// noteWrite is told the outcome of a write or an allocation.
func (s *Store) noteWrite(err error) {
	if err == nil || !IsNoSpace(err) {
		s.faults.note(writing, err)
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.frugal = frugalBlocks
	s.space.closeWindows(everything)
}

// refusal is a write that has failed for lack of space.
type refusal struct {
	err      error
	headroom int64 // at that time
}

// headroom returns a figure that rises with the space whose lack is err.
func (s *Store) headroom(err error) int64 {
	s.mu.Lock()
	room := Blocks(s.space.limit).Bytes() - s.space.owned.count.Bytes()
	s.mu.Unlock()
	if errors.Is(err, syscall.ENOSPC) && !errors.Is(err, ErrAtCapacity) {
		free, _ := s.host.Free()
		room += free
	}
	return room
}

// Refused notes that a request has failed with err, which says that there is
// no space. It stands until new data has been written, or space has come free.
func (s *Store) Refused(err error) { s.refusal.Store(&refusal{err, s.headroom(err)}) }

// noSpace returns why a write that needs space is, or would be, refused.
func (s *Store) noSpace() error {
	if r := s.refusal.Load(); r != nil && s.headroom(r.err) < r.headroom+leastRoom {
		return explainRefusal(r.err)
	}
	free, known := s.host.Free()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.host.sparse {
		free += s.length.end.Offset() - s.space.owned.count.Bytes() // it has paid for these
	}
	switch {
	case s.space.owned.count >= Blocks(s.space.limit):
		return s.space.errFull()
	case known && free < leastRoom:
		return explainRefusal(syscall.ENOSPC)
	}
	return nil
}

func explainRefusal(err error) error {
	switch {
	case errors.Is(err, ErrAtCapacity):
		return err
	case errors.Is(err, syscall.EFBIG):
		return fmt.Errorf("the host lets the file grow no longer: %w", syscall.EFBIG)
	case errors.Is(err, syscall.EDQUOT):
		return fmt.Errorf("the host's quota is used up: %w", syscall.EDQUOT)
	}
	return fmt.Errorf("the host is full: %w", syscall.ENOSPC)
}
