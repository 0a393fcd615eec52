package store

import "slices"

// Audit compares the blocks that the maps use with the store's record of free
// space. It takes one bit of memory for each block. The store must stay idle.
type Audit struct {
	store *Store
	seen  bitset
	// Clashes lists the store's own blocks that are listed twice, or as free.
	Clashes []Run
}

// Verdict is what an Audit thinks of a run.
type Verdict uint8

// The verdicts.
const (
	Sound      Verdict = iota
	UsedTwice          // something else uses a block of it
	MarkedFree         // a block of it could be handed out again
)

// NewAudit starts an audit that has seen the store's own blocks.
func (s *Store) NewAudit() *Audit {
	s.mu.Lock()
	own := slices.Concat(s.fixed.Mark.blocks(), s.spaceMapBlocks(), s.reserve.reserved, s.reserve.retired, s.reserve.releasing)
	s.catalog.each(func(p PBN, _ PageNumber) { own = append(own, p) })
	s.mu.Unlock()
	a := &Audit{store: s}
	a.seen.add(Run{0, Blocks(s.fixed.firstFree())})
	for _, p := range own {
		if a.Use(Run{p, 1}) != Sound {
			a.Clashes = appendRun(a.Clashes, Run{p, 1})
		}
	}
	return a
}

// Use notes that a map uses r, for data or for a page.
func (a *Audit) Use(r Run) Verdict {
	s := a.store
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case r.PBN >= MaxPBN && s.readOnly:
		return Sound
	case !r.within(0, s.space.end):
		return MarkedFree
	}
	twice := a.seen.hasAny(r)
	a.seen.add(r)
	switch {
	case twice:
		return UsedTwice
	case s.found.SpaceErr == nil && !s.space.used.hasAll(r):
		return MarkedFree
	}
	return Sound
}

// Leaks calls report for each run that counts as used, and that Use was not told of.
func (a *Audit) Leaks(report func(Run)) {
	s := a.store
	s.mu.Lock()
	defer s.mu.Unlock()
	for used := s.space.used.nextRun(0, s.space.end, true); used.Len > 0; used = s.space.used.nextRun(used.end(), s.space.end, true) {
		for leak := a.seen.nextRun(used.PBN, used.end(), false); leak.Len > 0; leak = a.seen.nextRun(leak.end(), used.end(), false) {
			report(leak)
		}
	}
}
