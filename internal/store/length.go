package store

import (
	"fmt"
	"sync"
)

// fileLength is what a store knows of its file's length. It sets that length
// ahead of its writes, because XFS answers a write past the end with space for
// many more, and keeps that space if the next write jumps over it.
type fileLength struct {
	// mu is held across each change. It comes before Store.mu, and a change to
	// the other fields takes both.
	mu sync.Mutex
	// end bounds the blocks that may be written, and so all that the file holds.
	end PBN
	// reached says that the file has been made that long, and not only may be.
	reached bool
}

func roundUp(p, unit PBN) PBN { return (p + unit - 1) / unit * unit }

// lengthen makes sure that no later change of length cuts into r, which is taken.
func (s *Store) lengthen(r Run) error {
	s.length.mu.Lock()
	defer s.length.mu.Unlock()
	if r.end() <= s.length.end {
		return nil
	}
	end, reached := r.end(), false
	if s.host.sparse && s.host.setLength != nil {
		// This would hide that someone else has cut the file short.
		if _, err := s.checkLength(); err != nil {
			return err
		}
		s.mu.Lock()
		ahead := max(end, min(roundUp(end, pieceBlocks), s.space.limit))
		s.mu.Unlock()
		// If the host refuses, the write will tell whether it refuses that too.
		if reached = s.host.setLength(ahead.Offset()) == nil; reached {
			end = ahead
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.length.end, s.length.reached = end, reached
	return nil
}

// shorten cuts off the free end of a file, down to a multiple of unit.
func (s *Store) shorten(unit PBN) error {
	if s.host.setLength == nil || s.Err() != nil {
		return nil
	}
	s.length.mu.Lock()
	defer s.length.mu.Unlock()

	// 1. Keep what is taken. That covers the superblocks' End, once they are
	// this run's. From now on, whoever is given a block beyond waits in lengthen.
	s.mu.Lock()
	end := roundUp(s.space.top, unit)
	longer := end < s.length.end && !s.replaying
	if longer {
		s.space.unpunched.remove(Run{end, Blocks(s.length.end - end)})
		s.sweep.end, s.space.held.end = min(s.sweep.end, end), min(s.space.held.end, end)
		s.length.end, s.length.reached = end, false
	}
	s.mu.Unlock()
	if !longer {
		return nil
	}

	// 2. Cut. It needs no sync, since a power cut may as well undo it.
	if size, err := s.checkLength(); err != nil || size <= end.Offset() {
		return err
	}
	if err := s.host.setLength(end.Offset()); err != nil {
		return fmt.Errorf("shorten the file to %d bytes: %w", end.Offset(), err)
	}
	return nil
}

// checkLength gives the volume up if its file has lost blocks in use. It
// returns the file's size, or 0 if that cannot be had. The caller holds s.length.mu.
func (s *Store) checkLength() (int64, error) {
	s.mu.Lock()
	want := s.space.end
	if s.length.reached {
		want = s.length.end
	}
	s.mu.Unlock()
	info, err := s.dev.Stat()
	if err != nil {
		s.faults.note(reading, err)
	} else if info.Size < want.Offset() {
		return 0, s.lose(fmt.Errorf("something else has truncated the volume's file or device, from %d bytes to %d", want.Offset(), info.Size))
	}
	return info.Size, nil
}
