package store

import (
	"errors"

	"github.com/thinbd/thinbd/mapping"
)

// replayer is what recovery has yet to do.
type replayer struct {
	// changes are by diskAddress, and a hole stands for an unmapping. Once the log
	// has been scanned they are its net effect, so the replay visits each leaf once.
	changes []Extent
	named   bitset // the blocks that the records so far map
}

// resumed reports whether the checkpoint holds some of the log's changes already.
func (s *Store) resumed() bool { return s.fixed.Flags&flagReplaying != 0 }

// takeRecord is given the log's records in turn, and reports whether one is possible.
func (s *Store) takeRecord(r record) bool {
	if r == (record{kind: recordConfirm}) {
		return true
	}
	slot, lbn := splitAddress(r.LBN)
	if r.Len == 0 || lbn >= mapping.MaxLBN || r.Len > Blocks(mapping.MaxLBN-lbn) || r.Hole() != (r.kind == recordUnmap) {
		return false
	}
	s.found.Changes++
	switch r.kind {
	case recordReserve:
		return s.takeReserve(RunOf(r.Extent))
	case recordMap, recordUnmap:
		if int(slot) >= len(s.found.Catalog) || s.found.Catalog[slot].Kind != Disk {
			return s.found.CatalogErr != nil // it may be for a disk that is lost
		}
		return s.takeChange(r.Extent, s.found.Catalog[slot].IsDraft())
	}
	return false
}

// mayLog reports whether a record can name r. Nothing retired since the log
// began has been reused, so its records name only free blocks, each once.
func (s *Store) mayLog(r Run) bool {
	return r.within(s.fixed.firstFree(), s.fixed.reach()) && (s.resumed() || !s.space.taken.hasAny(r) && !s.replay.named.hasAny(r))
}

func (s *Store) takeReserve(r Run) bool {
	if s.resumed() {
		return true
	}
	if !s.mayLog(r) || len(s.reserve.reserved)+int(r.Len) > maxReserve {
		return false
	}
	s.space.markUsed(r)
	s.reserve.add(r)
	return true
}

// takeChange only verifies the change of a draft, which recovery is going to delete.
// Its new blocks so stay free, and damage to its map cannot stop the replay.
func (s *Store) takeChange(e Extent, ofDraft bool) bool {
	if !e.Hole() {
		if !s.mayLog(RunOf(e)) {
			return false
		}
		s.replay.named.add(RunOf(e))
	}
	if !ofDraft {
		s.replay.changes = append(s.replay.changes, e)
	}
	return true
}

// planReplay follows the scan. It takes the blocks that the replay will map, so
// that all are taken before the replay asks for any block.
func (s *Store) planReplay() {
	s.replay = replayer{changes: netEffect(s.replay.changes)}
	for _, e := range s.replay.changes {
		if !e.Hole() {
			s.space.take(RunOf(e))
		}
	}
}

// netEffect returns what is left of each change once the later ones have been
// made, in order of address.
func netEffect(changes []Extent) []Extent {
	if len(changes) < 2 {
		return changes
	}
	older, newer := netEffect(changes[:len(changes)/2]), netEffect(changes[len(changes)/2:])
	net := make([]Extent, 0, len(older)+len(newer))
	for _, e := range newer {
		for len(older) > 0 && older[0].LBN < e.End() {
			old := &older[0]
			if old.LBN < e.LBN {
				net = append(net, Extent{LBN: old.LBN, PBN: old.PBN, Len: min(old.Len, Blocks(e.LBN-old.LBN))})
			}
			if old.End() > e.End() {
				*old = old.After(Blocks(e.End() - old.LBN))
			} else {
				older = older[1:]
			}
		}
		net = append(net, e)
	}
	return append(net, older...)
}

// Replay calls apply for each map change that the log comes to; a hole stands
// for an unmapping. Apply returns how many blocks it has done.
//
// A tree need not take the same shape as it did in the run that wrote the log,
// so on a full host it may run out of pages where that run did not. If apply
// fails with ErrNoRoom, so does Replay. The caller then makes a checkpoint, which
// keeps the log, and calls Replay again. A recovery from such a checkpoint is
// [Findings.Resumed], and apply must pass over what is mapped already.
func (s *Store) Replay(apply func(Slot, Extent) (Blocks, error)) error {
	// Nothing else uses the store yet, so this needs no lock.
	for rp := &s.replay; len(rp.changes) > 0; rp.changes = rp.changes[1:] {
		e := rp.changes[0]
		slot, lbn := splitAddress(e.LBN)
		n, err := apply(slot, Extent{LBN: lbn, PBN: e.PBN, Len: e.Len})
		if errors.Is(err, ErrNoRoom) {
			rp.changes[0] = e.After(n)
		}
		if err != nil {
			return err
		}
	}
	s.replay = replayer{}
	return nil
}
