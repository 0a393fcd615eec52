package store

import (
	"errors"
	"slices"

	"github.com/thinbd/thinbd/internal/base/aligned"
)

// releaseBatch bounds how long a commit holds up requests, as a trim can free millions of runs.
const releaseBatch = 1024

// State is what a checkpoint records for the layers above.
type State struct {
	// Changed lists the pages of the catalog that differ from the last cut's.
	Changed []PageNumber
	// Page returns any page of the catalog, or nil if all its slots are vacant.
	Page func(PageNumber) *CatalogPage
	// Grown says that this has the records for which AdmitGrowth was called.
	Grown bool

	LastPageID uint64
	Leaky      bool // as in Findings
}

// Checkpoint is a state that has been cut and is yet to be committed.
type Checkpoint struct {
	sb           superblock
	gen          Generation
	catalog      catalogImage
	space        spaceImage
	endsRecovery bool
}

// Cut closes the present generation. It does no I/O. No map change may be under
// way, nor another checkpoint. The caller then writes every map page of that
// generation and calls Commit. With final, no change will follow.
func (s *Store) Cut(state State, final bool) (*Checkpoint, error) {
	if err := s.Err(); err != nil {
		return nil, err
	}
	numbers := s.catalogChanges(state.Changed)
	pages := make([]*CatalogPage, len(numbers))
	for i, number := range numbers {
		pages[i] = state.Page(number)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.shedReserve()
	// Admit keeps a checkpoint's share reserved, so only a damaged volume can lack this.
	if len(s.reserve.reserved) < s.catalogNeed(len(pages))+s.spaceMapCost() {
		return nil, s.Fail(errors.New("the metadata reserve cannot hold a checkpoint"))
	}
	s.log.seal()

	cp := &Checkpoint{sb: s.fixed, gen: Generation(s.gen.Add(1) - 1)}
	cp.catalog = s.captureCatalog(numbers, pages, cp.gen)
	if state.Grown || s.version == 1 {
		s.catalog.growth = 0
	}
	cp.space = s.captureSpace(cp.gen)
	cp.sb.Version, cp.sb.Size, cp.sb.Root = formatVersion, 0, version1Root{}
	cp.sb.Catalog, cp.sb.LastPageID = s.catalog.indexes, state.LastPageID
	cp.sb.LogStart, cp.sb.End = s.log.head, s.space.end
	cp.sb.SpaceIndex, cp.sb.ReserveRuns = cp.space.index[0], uint64(cp.space.reserveRuns)
	cp.sb.Capacity, cp.sb.Incompat = s.capacity, 0
	if s.capacity != 0 && s.space.top > s.capacity {
		cp.sb.Incompat = featureOverhang
	}
	cp.sb.Flags = 0
	switch {
	case len(s.replay.changes) > 0:
		cp.sb.Flags, cp.sb.LogStart = flagReplaying, s.fixed.LogStart
	case final && len(s.space.retired) == 0 && s.space.unpunched.count == 0 && s.sweep.next >= s.sweep.end && !s.sweepOwed:
		cp.sb.Flags = flagClean | flagPunched
	case final:
		cp.sb.Flags = flagClean
	}
	if state.Leaky {
		cp.sb.Flags |= flagLeaky
	}

	s.space.releasing, s.space.retired = s.space.retired, nil
	s.reserve.releasing, s.reserve.retired, s.reserve.consumed = s.reserve.retired, nil, 0
	cp.endsRecovery = s.replaying && len(s.replay.changes) == 0
	s.replaying, s.cutting = len(s.replay.changes) > 0, true
	return cp, nil
}

// Commit makes cp the state that recovery starts from. Requests go on meanwhile.
func (s *Store) Commit(cp *Checkpoint) error {
	// 1. Make durable everything that the superblock will point to. All of it
	// lies in blocks that the previous checkpoint does not use.
	if err := cp.catalog.write(s.dev); err != nil {
		return s.Fail(err)
	}
	if err := cp.space.write(s.dev, cp.gen); err != nil {
		return s.Fail(err)
	}
	if err := s.shareRound(); err != nil {
		return err
	}

	// 2. Replace the superblocks in turn, so that a power cut can tear only one. They
	// are the only sign of a file that was overwritten, so look at them first.
	s.superMu.Lock()
	defer s.superMu.Unlock()
	if err := s.checkIdentity(); err != nil {
		return err
	}
	s.tail.set(wordGenHigh, uint64(cp.gen))
	if err := s.writeSuperblock(&cp.sb, cp.gen, 0, syncFirstSuperblock); err != nil {
		return err
	}
	if err := s.writeSuperblock(&cp.sb, cp.gen, 1, syncSecondSuperblock); err != nil {
		return err
	}
	s.durableGen = cp.gen
	s.tail.set(wordGenLow, uint64(cp.gen))
	if cp.endsRecovery {
		s.tail.goLive(cp.sb.LogStart)
	}

	// 3. Neither copy leads to the previous checkpoint now. What only it
	// needed, blocks and log slots, can be used again.
	for runs := range slices.Chunk(s.space.releasing, releaseBatch) {
		s.mu.Lock()
		for _, r := range runs {
			s.space.release(r)
		}
		s.mu.Unlock()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.log.oldest = max(s.log.oldest, cp.sb.LogStart)
	s.reserve.reserved, s.reserve.releasing = append(s.reserve.reserved, s.reserve.releasing...), nil
	s.space.limit, s.version = s.nextLimit, formatVersion
	s.space.releasing, s.cutting, s.untidy = nil, false, true
	s.notify()
	return nil
}

func (s *Store) writeSuperblock(sb *superblock, gen Generation, at PBN, purpose syncPurpose) error {
	block := aligned.Make(blockSize)
	if err := sb.encode(block, gen); err != nil {
		return s.Fail(err)
	}
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	if err := s.Err(); err != nil {
		return err
	}
	if err := writeBlock(s.dev, block, kindSuperblock, at); err != nil {
		return s.Fail(err)
	}
	return s.barrier(purpose)
}
