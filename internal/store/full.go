package store

import (
	"errors"
	"fmt"
	"syscall"
)

// ErrAtCapacity is the lack of space that only a trim or a higher capacity cures.
var ErrAtCapacity = errors.New("the volume has reached its capacity")

// ErrReleasing comes with ErrAtCapacity if a checkpoint would release blocks.
var ErrReleasing = errors.New("trimmed blocks are not free yet")

const (
	// leastRoom is the free space below which a host counts as full, as some
	// refuse writes before the last block is gone.
	leastRoom = 1 << 20
	// frugalBlocks is how many blocks are allocated by reuse after the host has refused one.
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
	s.shedPool()
}

// reuse takes up to n free blocks that the host holds, and so cannot refuse. If
// there are none, it takes the lowest. The caller holds s.mu, which reuse may
// let go of meanwhile.
func (s *Store) reuse(n Blocks) Run {
	sp := &s.space
	start := sp.firstUnpunched()
	r := sp.unpunched.nextRun(start, min(start+PBN(n), sp.limit), true)
	if r.Len == 0 && s.host.sparse && !s.host.fixed {
		r = s.nextHeld(n)
	}
	if r.Len = min(r.Len, sp.room()); r.Len == 0 {
		return sp.pack(n)
	}
	sp.take(r)
	return r
}

// nextHeld finds up to n free blocks that punches have left with the host.
func (s *Store) nextHeld(n Blocks) Run {
	held := &s.space.held
	for {
		end := min(s.length.end, s.space.limit)
		from := s.space.taken.next(held.start, end, false)
		if from == end {
			return Run{}
		}
		if held.start = from; from < held.end {
			r := s.space.taken.nextRun(from, min(from+PBN(n), held.end, end), false)
			held.start = r.end()
			return r
		}
		s.mu.Unlock()
		start, stop := s.host.NextHeld(from.Offset())
		s.mu.Lock()
		switch {
		case held.start != from: // a punch or another search has moved it
		case start == stop:
			held.start = end
		default:
			held.start, held.end = max(blocksIn(start), from), PBN(stop/blockSize)
			if held.end <= held.start { // it is less than a block
				held.start = max(held.start, from+1)
			}
		}
	}
}

// refusal is a write that has failed for lack of space.
type refusal struct {
	err      error
	headroom int64 // at that time
}

// headroom returns a figure that rises with the space whose lack is err.
func (s *Store) headroom(err error) int64 {
	s.mu.Lock()
	room := Blocks(s.space.limit).Bytes() - s.space.used.count.Bytes()
	s.mu.Unlock()
	if errors.Is(err, syscall.ENOSPC) && !errors.Is(err, ErrAtCapacity) {
		room += s.host.Free()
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
	s.mu.Lock()
	used, limit, atCapacity := s.space.used.count, Blocks(s.space.limit), s.space.errFull()
	s.mu.Unlock()
	if used >= limit {
		return atCapacity
	}
	if !s.host.sparse {
		if info, err := s.dev.Stat(); err == nil && info.Size-used.Bytes() >= leastRoom {
			return nil // the file has room within it
		}
	}
	if s.host.Lacks(leastRoom) {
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
