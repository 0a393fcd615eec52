package mapping

import (
	"testing"
	"testing/synctest"
)

func TestOnlyAWalkInOrderReadsAhead(t *testing.T) { synctest.Test(t, onlyAWalkInOrderReadsAhead) }

func onlyAWalkInOrderReadsAhead(t *testing.T) {
	const extents = 4000
	r := newRig(t, 16)
	for i := range extents {
		r.set(LBN(2*i), PBN(1<<20+2*i), 1)
	}
	walk := func(extent func(i int) int) (misses, readAheads uint64) {
		r.reopen()
		for i := range extents {
			at := 2 * extent(i)
			m, err := r.Lookup(LBN(at), 1)
			if err != nil || m.PBN != PBN(1<<20+at) {
				t.Fatalf("Lookup(%d) = %+v, %v", at, m, err)
			}
			synctest.Wait() // for any read ahead
		}
		stats := r.forest.cache.Stats()
		return stats.Misses[Leaves], stats.ReadAheads
	}
	// A leaf whose parent is not cached is still missed.
	if misses, ahead := walk(func(i int) int { return i }); ahead < 5*misses {
		t.Errorf("in order: %d misses and %d reads ahead", misses, ahead)
	}
	if _, ahead := walk(func(i int) int { return extents - 1 - i }); ahead > 0 {
		t.Errorf("backwards: %d reads ahead", ahead)
	}
}
