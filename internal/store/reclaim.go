package store

import (
	"cmp"
	"context"
	"fmt"
)

// sweepStep bounds how many blocks a sweep keeps from the allocator at a time.
const sweepStep Blocks = 1 << 16

// Reclaim gives released blocks back to the host and makes them free.
//
// A block that cannot be punched is free all the same, as a first write covers
// its blocks whole. The error is worth no more than a warning, and the next
// open tries again.
func (s *Store) Reclaim() error {
	_, err := s.reclaimStep(false)
	return err
}

// Sweep is Reclaim, and after a crash goes on, until ctx ends, to punch every
// free block: the last run may have written some that no map came to own.
func (s *Store) Sweep(ctx context.Context) error {
	var first error
	for more := true; more; {
		var err error
		more, err = s.reclaimStep(ctx.Err() == nil)
		first = cmp.Or(first, err)
	}
	return first
}

func (s *Store) reclaimStep(sweep bool) (more bool, err error) {
	if failed := s.failure.Load() != nil; failed {
		return false, nil
	}
	s.reclaimMu.Lock()
	defer s.reclaimMu.Unlock()

	// On a full host, trims live off the reserve. Let it have its share of what
	// they freed before the host can give that to someone else.
	s.mu.Lock()
	short := len(s.space.released) > 0 && s.reserveShort()
	s.mu.Unlock()
	if short {
		_ = s.replenish() // Allocate tries again, and reports the error
	}

	s.mu.Lock()
	runs := s.space.released
	s.space.released = nil
	if sweep && s.sweep.Len > 0 {
		runs = s.takeForSweep(runs)
		more = s.sweep.Len > 0
	}
	s.mu.Unlock()

	for _, r := range mergeRuns(runs) {
		punchErr := s.dev.Punch(r.PBN.Offset(), r.Len.Bytes())
		if punchErr != nil && err == nil {
			err = fmt.Errorf("return %d blocks at %d to the host: %w", r.Len, r.PBN, punchErr)
		}
		s.mu.Lock()
		s.space.put(r)
		s.unpunched = s.unpunched || punchErr != nil
		s.mu.Unlock()
	}
	return more, err
}

// takeForSweep appends the sweep's next free blocks to runs. The caller holds s.mu.
func (s *Store) takeForSweep(runs []Run) []Run {
	end := s.sweep.end()
	start := s.space.taken.next(s.sweep.PBN, end, false)
	r := s.space.taken.nextRun(start, min(end, start+PBN(sweepStep)), false)
	s.sweep = Run{r.end(), Blocks(end - r.end())}
	if r.Len == 0 {
		return runs
	}
	s.space.taken.add(r)
	return append(runs, r)
}
