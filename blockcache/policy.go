package blockcache

import "sync/atomic"

// tuning holds the parameters of Clock2Q+ that an experiment may vary.
type tuning struct {
	windowPercent int // the correlation window, as a share of Small
	handLimit     int // referenced entries that Main's hand passes per eviction
}

var paperTuning = tuning{windowPercent: 50, handLimit: 10}

// smallSearchLimit is how many dirty or pinned entries Small's hand skips
// before the new page goes to Main.
const smallSearchLimit = 16

func smallSize(entries int) int { return entries / 10 }
func mainSize(entries int) int  { return entries - smallSize(entries) }
func ghostSize(entries int) int { return entries / 2 }

// policy is Clock2Q+ (Zhai et al., arXiv:2511.21958). It deals in keys and entries
// alone: it knows nothing of frames or I/O, and never waits. A miss goes through
// admit, and a hit through hit.
//
//	miss --+-- not in Ghost --> Small [ window | older ] -- no Ref --> Ghost
//	       |                      | Ref
//	       |                      v
//	       +---- in Ghost ----> Main --> evicted
type policy struct {
	table
	tuning
	size      atomic.Uint32 // entries
	window    atomic.Uint32 // the correlation window, in insertions into Small
	hashedFor int           // the number of entries that the buckets are sized for

	small queue     // a FIFO of new pages, which are on trial
	main  queue     // a Clock of the pages that passed
	ghost ghostFIFO // the keys of the pages that failed

	mainFree   freeList      // Small's free entries wait for its hand instead
	insertions atomic.Uint32 // into Small; wraps

	smallToMain, smallToGhost, ghostToMain atomic.Uint64
	handSkips, handPasses                  atomic.Uint64
	_                                      cacheLine
	lanes                                  lanes
}

// hit records an access to a pinned entry, whose state was lately as given.
func (p *policy) hit(e *entry, state uint32, l *lane) {
	switch {
	case state&ref != 0:
	case state&ahead != 0:
		e.firstUse()
	case state&inSmall != 0 && p.inWindow(e):
		l.windowHits.Add(1)
		if state&used == 0 {
			e.state.Or(used)
		}
	default:
		e.state.Or(ref | used)
	}
}

// inWindow reports whether an entry of Small is in the correlation window. A hit
// there belongs to the burst that brought the page in, and so does not set Ref.
func (p *policy) inWindow(e *entry) bool {
	return p.insertions.Load()-e.enteredSmall().Load() < p.window.Load()
}

// admit claims an entry for a missing page, in the queue where that page
// belongs. The result is none if the hands found only dirty and pinned entries.
func (p *policy) admit(key Key) entryID {
	defer p.gate.enter(key).RUnlock()
	if p.ghost.take(key) {
		if id := p.evictMain(); id != none {
			p.entries.At(id).state.Or(used)
			p.ghostToMain.Add(1)
			return id
		}
		return p.evictSmall()
	}
	if id := p.admitOnTrial(); id != none {
		return id
	}
	return p.evictMain()
}

// admitOnTrial claims a slot of Small, or a free one of Main once Small is full.
func (p *policy) admitOnTrial() entryID {
	if smallFull := p.entries.At(p.small.at(p.small.position())).is(live | pinMask); smallFull {
		if id := p.mainFree.pop(); id != none {
			return id
		}
	}
	return p.evictSmall()
}

// evictSmall claims a slot at the tail of Small, which makes it the head.
func (p *policy) evictSmall() entryID {
	for range min(p.small.size.Load(), smallSearchLimit) {
		slot := p.small.advance()
		id := p.small.at(slot)
		e := p.entries.At(id)
		switch state := p.gather(id, e); {
		case busy(state) || state&inSmall == 0:
			p.handSkips.Add(1)
		case state&(live|ref) == live|ref:
			if !e.state.CompareAndSwap(state, state+onePin) { // The pin keeps other hands off.
				continue
			}
			if p.small.at(slot) == id {
				return p.promote(slot, id, e)
			}
			p.unpin(id, e)
		case p.evict(id, state):
			return id
		}
	}
	return none
}

// promote moves an entry from Small to Main by trading places with Main's
// victim, which it returns, and drops the caller's pin.
func (p *policy) promote(smallSlot uint32, id entryID, e *entry) entryID {
	vacant := p.evictMain()
	if vacant != none {
		v := p.entries.At(vacant)
		p.putInMain(v.slot, id)
		p.small.put(smallSlot, vacant)
		e.state.And(^(inSmall | ref))
		v.state.Or(inSmall)
		p.enterSmall(v)
		p.smallToMain.Add(1)
	}
	p.unpin(id, e)
	return vacant
}

// evictMain claims a free slot of Main, or else the one that the clock picks.
func (p *policy) evictMain() entryID {
	if id := p.mainFree.pop(); id != none {
		return id
	}
	passed := 0
	for range 2 * p.main.size.Load() { // The first lap may only clear Ref bits.
		id := p.main.at(p.main.advance())
		e := p.entries.At(id)
		switch state := p.gather(id, e); {
		case busy(state) || state&(live|inSmall) != live:
			p.handSkips.Add(1)
		case state&ref != 0 && passed < p.handLimit:
			e.state.And(^ref)
			p.handPasses.Add(1)
			passed++
		case p.evict(id, state):
			return id
		}
	}
	return none
}

// evictAny claims any entry that is clean and not pinned. Unlike the hands,
// which share their steps among callers, it is sure to look at every one.
func (p *policy) evictAny(key Key) entryID {
	defer p.gate.enter(key).RUnlock()
	if id := p.mainFree.pop(); id != none {
		return id
	}
	for id := entryID(1); id <= p.size.Load(); id++ {
		e := p.entries.At(id)
		// A hit may make it popular again at once, and the release of such a pin would wake nobody.
		for state := p.gather(id, e); !busy(state&^popular) && state&(live|inSmall) != 0; state = p.gather(id, e) {
			if state&popular == 0 && p.evict(id, state) {
				return id
			}
		}
	}
	return p.mainFree.pop() // gather's pin may have been the last on a discarded page
}

// evict claims an entry if it still has the given idle state, and forgets its
// page. A page that leaves Small this way goes to Ghost, unless it was only read ahead.
func (p *policy) evict(id entryID, state uint32) bool {
	e := p.entries.At(id)
	if !e.claim(state) {
		return false
	}
	if state&live != 0 {
		key := p.removeClaimed(id)
		if neverUsed := state&(ahead|used) == ahead; state&inSmall != 0 && !neverUsed {
			p.ghost.add(key)
			p.smallToGhost.Add(1)
		}
	}
	if state&inSmall != 0 {
		p.enterSmall(e)
	}
	return true
}

func (p *policy) putInMain(slot uint32, id entryID) {
	p.entries.At(id).slot = slot
	p.main.put(slot, id)
}

func (p *policy) enterSmall(e *entry) { e.enteredSmall().Store(p.insertions.Add(1)) }

// unpin drops a pin and returns the new state.
func (p *policy) unpin(id entryID, e *entry) uint32 {
	state := e.state.Add(^uint32(0))
	if state&(pinMask|live|inSmall) == 0 {
		p.mainFree.add(id)
	}
	return state
}
