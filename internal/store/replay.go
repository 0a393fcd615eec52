package store

import (
	"cmp"
	"errors"
	"slices"

	"github.com/thinbd/thinbd/mapping"
)

// A stretch is a longest series of records that all map, or all unmap, with
// reserve records left aside. Its order does not matter, so it is replayed by
// address, which visits each leaf once.

// position is a point in a replay.
type position struct {
	Stretches uint64 // how many are done
	Below     LBN    // how far the next one has come
}

// replayer is what recovery has yet to do.
type replayer struct {
	stretches [][]Extent // holes stand for unmappings
	last      recordKind // of the last stretch
	done      position
}

// takeRecord is given the log's records in turn. It takes the blocks that a
// record names, so that all are taken before the replay asks for any block,
// and reports whether the record is possible.
func (s *Store) takeRecord(r record) bool {
	if r.Len == 0 || r.LBN >= mapping.MaxLBN || r.Len > Blocks(mapping.MaxLBN-r.LBN) || r.Hole() != (r.kind == recordUnmap) {
		return false
	}
	s.found.Changes++
	switch r.kind {
	case recordReserve:
		return s.takeReserve(RunOf(r.Extent))
	case recordMap, recordUnmap:
		return s.takeChange(r)
	}
	return false
}

// mayLog reports whether a record can name r. Nothing retired since the log
// began has been reused, so its records name only free blocks, each once.
func (s *Store) mayLog(r Run) bool {
	return r.within(s.fixed.firstFree(), s.fixed.reach()) && !s.space.taken.hasAny(r)
}

func (s *Store) takeReserve(r Run) bool {
	if s.fixed.Flags&flagReplaying != 0 {
		return true
	}
	if !s.mayLog(r) || len(s.reserve.reserved)+int(r.Len) > maxReserve {
		return false
	}
	s.space.markUsed(r)
	s.reserve.add(r)
	return true
}

func (s *Store) takeChange(r record) bool {
	rp := &s.replay
	if r.kind != rp.last {
		rp.stretches, rp.last = append(rp.stretches, nil), r.kind
	}
	stretch, e := uint64(len(rp.stretches)-1), r.Extent
	if stretch == rp.done.Stretches {
		e = from(e, rp.done.Below)
	}
	if stretch < rp.done.Stretches || e.Len == 0 {
		return true
	}
	if !e.Hole() {
		if !s.mayLog(RunOf(e)) {
			return false
		}
		s.space.take(RunOf(e))
	}
	rp.stretches[stretch] = append(rp.stretches[stretch], e)
	return true
}

// from returns the part of e at or after lbn, which may be empty.
func from(e Extent, lbn LBN) Extent { return e.After(min(Blocks(max(lbn, e.LBN)-e.LBN), e.Len)) }

// Replay calls apply for each map change in the log; a hole stands for an
// unmapping. Apply returns how many blocks it has done.
//
// The tree need not take the same shape as it did in the run that wrote the log,
// so on a full host it may run out of pages where that run did not. If apply
// fails with ErrNoRoom, so does Replay. The caller then makes a checkpoint,
// which records how far the replay has come, and calls Replay again.
func (s *Store) Replay(apply func(Extent) (Blocks, error)) error {
	// Nothing else uses the store yet, so this needs no lock.
	rp := &s.replay
	for ; rp.done.Stretches < uint64(len(rp.stretches)); rp.done = (position{Stretches: rp.done.Stretches + 1}) {
		stretch := &rp.stretches[rp.done.Stretches]
		slices.SortFunc(*stretch, func(a, b Extent) int { return cmp.Compare(a.LBN, b.LBN) })
		for ; len(*stretch) > 0; *stretch = (*stretch)[1:] {
			e := from((*stretch)[0], rp.done.Below)
			if e.Len == 0 {
				continue
			}
			n, err := apply(e)
			if errors.Is(err, ErrNoRoom) {
				rp.done.Below = e.LBN + LBN(n)
			}
			if err != nil {
				return err
			}
		}
	}
	rp.stretches = nil
	return nil
}
