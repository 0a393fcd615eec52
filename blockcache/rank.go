package blockcache

import "slices"

// rank is how much a shrink wants to keep an entry's page. Ref alone would not
// do: the hand clears it, and a page in the correlation window never gets it.
type rank int

const (
	noPage     rank = iota
	neverUsed       // since it was read
	usedBefore      // but now in Main without Ref
	referenced      // has Ref, or was used in Small
	mostHit         // referenced, and hit more than most: a cache that never misses gives every page Ref
)

// hitSamples is about how many entries tell what "more than most" is.
const hitSamples = 1024

// rankOf is the rank that a state alone can tell, which is never mostHit.
func rankOf(state uint32) rank {
	switch {
	case state&live == 0:
		return noPage
	case state&ref != 0, state&(inSmall|used) == inSmall|used:
		return referenced
	case state&used != 0:
		return usedBefore
	}
	return neverUsed
}

// victimSearch finds frames for pages that a shrink would rather keep. It makes
// one lap of the entries that stay for each rank, the lowest first.
type victimSearch struct {
	lap      rank
	passed   entryID
	manyHits uint64 // about as many referenced entries have more hits than this as will stay
}

func newVictimSearch(p *policy, staying int) victimSearch {
	size := int(p.size.Load())
	if staying >= size {
		return victimSearch{}
	}
	var hits []uint64
	for id := 1; id <= size; id += 1 + size/hitSamples {
		var n uint64
		if e := p.entries.At(entryID(id)); rankOf(e.state.Load()) == referenced {
			n = e.heat.Load()
		}
		hits = append(hits, n)
	}
	slices.Sort(hits)
	return victimSearch{manyHits: hits[len(hits)-1-len(hits)*staying/size]}
}

func (s *victimSearch) rank(e *entry, state uint32) rank {
	r := rankOf(state)
	if r == referenced && e.heat.Load() > s.manyHits {
		return mostHit
	}
	return r
}

// dropBelow drops and returns an entry up to last whose rank is below limit, or
// returns none.
func (s *victimSearch) dropBelow(p *policy, limit rank, last entryID) entryID {
	for ; s.lap < limit; s.lap, s.passed = s.lap+1, 0 {
		for ; s.passed < last; s.passed++ {
			id := s.passed + 1
			e := p.entries.At(id)
			if state := p.gather(id, e); !busy(state) && s.rank(e, state) <= s.lap && p.drop(id, state) {
				return id
			}
		}
	}
	return none
}

// drop claims an entry if it still has the given idle state, and forgets its
// page. Unlike evict, it leaves Ghost and the order of Small alone.
func (p *policy) drop(id entryID, state uint32) bool {
	if state&listed != 0 {
		return p.mainFree.remove(id, onePin)
	}
	if !p.entries.At(id).claim(state) {
		return false
	}
	if state&live != 0 {
		p.removeClaimed(id)
	}
	return true
}
