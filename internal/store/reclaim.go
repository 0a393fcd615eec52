package store

import (
	"cmp"
	"context"
	"fmt"
)

// pieceBlocks bounds a punch, during which the host lets nothing else write to
// the file. Pieces start at its multiples, and so hold whole blocks of the host.
const pieceBlocks PBN = 1024 // 4 MiB

// Reclaim gives the host the space of the unpunched blocks, and cuts off the
// free end of a file.
//
// A block that cannot be punched is free all the same, as a first write covers
// its blocks whole. The error is worth no more than a warning, and the next
// open tries again.
func (s *Store) Reclaim() error {
	s.mu.Lock()
	s.shedPool()
	s.mu.Unlock()
	return cmp.Or(s.reclaim(func() bool { return false }), s.shorten(1))
}

// Sweep is Reclaim for a store that stays in use. After a crash it goes on,
// until ctx ends, to punch every free block: the last run may have written some
// that no map came to own.
func (s *Store) Sweep(ctx context.Context) error {
	return cmp.Or(s.reclaim(func() bool { return ctx.Err() == nil }), s.shorten(pieceBlocks))
}

func (s *Store) reclaim(sweep func() bool) error {
	s.mu.Lock()
	s.untidy = false
	s.mu.Unlock()
	var first error
	for more := true; more && s.Err() == nil; {
		var err error
		more, err = s.punchPiece(sweep())
		first = cmp.Or(first, err)
	}
	s.lowerReserve()
	return first
}

// punchPiece reports whether it found anything to punch.
func (s *Store) punchPiece(sweep bool) (found bool, err error) {
	s.reclaimMu.Lock()
	defer s.reclaimMu.Unlock()

	// On a full host, trims live off the reserve. Let it have its share of what
	// they freed before the host can give that to someone else.
	s.mu.Lock()
	short := s.space.unpunched.count > 0 && s.needsRefill(s.reserve.size())
	s.mu.Unlock()
	if short {
		_ = s.replenish() // Allocate tries again, and reports the error
	}

	s.mu.Lock()
	r := s.nextPiece(sweep)
	s.punching = r
	s.mu.Unlock()
	if r.Len == 0 {
		return false, nil
	}

	err = s.punch(r)
	s.mu.Lock()
	s.punching = Run{}
	s.space.held.start = min(s.space.held.start, r.PBN)
	s.space.held.end = s.space.held.start
	s.mu.Unlock()
	s.punched.Broadcast()
	return true, err
}

// nextPiece chooses free blocks to punch. With the first unpunched block go
// all its free neighbours in the piece, since one block of the host may hold
// several of ours. The caller holds s.mu.
func (s *Store) nextPiece(sweep bool) Run {
	sp := &s.space
	p := sp.firstUnpunched()
	if p == MaxPBN && sweep {
		if s.sweep.next = sp.taken.next(s.sweep.next, s.sweep.end, false); s.sweep.next < s.sweep.end {
			p = s.sweep.next
		}
	}
	if p == MaxPBN {
		return Run{}
	}
	// What lies past a file's end, or a device's capacity, is not ours to punch.
	ours := s.length.end
	if s.host.fixed {
		ours = sp.limit
	}
	piece := p - p%s.host.piece
	end := piece + s.host.piece
	end = min(end, max(ours, sp.unpunched.next(p, end, false), p+1))
	start := p
	for start > piece && !sp.taken.hasAny(Run{start - 1, 1}) {
		start--
	}
	r := sp.taken.nextRun(start, end, false)
	sp.unpunched.remove(r)
	if p == s.sweep.next {
		s.sweep.next = r.end()
	}
	return r
}

func (s *Store) punch(r Run) error {
	err := s.dev.Punch(r.PBN.Offset(), r.Len.Bytes())
	if err == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sweepOwed = true
	return fmt.Errorf("return %d blocks at %d to the host: %w", r.Len, r.PBN, err)
}
