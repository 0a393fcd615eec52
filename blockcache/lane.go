package blockcache

import (
	"sync/atomic"
	"unsafe"

	"github.com/thinbd/thinbd/internal/base/breakpoint"
)

// A pin that is counted in its entry moves that entry's cache line to the core
// that takes it, so cores that use the same pages slow each other down. A hit on
// a popular page therefore leaves the entry alone, and notes its pin in a lane,
// which is a cache line that one goroutine mostly has to itself.
//
// The entry's popular flag says that lanes may hold it, and keeps it from being
// claimed as a pin does. Whoever wants the frame, or takes the page out of the
// table, first calls gather, which turns those pins into counted ones.
//
// A hit fills its lane and then reads the flag. gather clears the flag and then
// reads the lanes. So at least one of the two sees what the other did.
const (
	laneBits = 6
	// gathered marks a lane whose pin has been counted in the entry.
	gathered = 1 << 31

	// A page is popular after so many hits. From then on, about one hit in
	// 2^heatSampleBits adds to its heat, for all of them.
	popularHeat    = 8
	heatSampleBits = 9

	golden = 0x9e3779b97f4a7c15
)

type lanes [1 << laneBits]lane

type lane struct {
	pinned     atomic.Uint32 // an entryID, or none
	hits       [Classes]atomic.Uint64
	windowHits atomic.Uint64
	_          cacheLine
}

// own returns the caller's lane. Go has no ID for a goroutine, but each has a
// stack of its own. Any lane would be correct.
func (ls *lanes) own() *lane {
	var onStack byte
	return &ls[uint64(uintptr(unsafe.Pointer(&onStack))>>11)*golden>>(64-laneBits)]
}

// pinInLane pins a popular page, unless the lane is taken. The caller must check the key.
func (c *Cache) pinInLane(l *lane, id entryID, e *entry) (Page, bool) {
	if !e.is(popular) {
		return Page{}, false
	}
	breakpoint.Reach(breakpoint.BeforeLane)
	if !l.pinned.CompareAndSwap(none, id) {
		return Page{}, false
	}
	p := Page{c, e, id, l}
	if e.state.Load()&(popular|live|leaving) != popular|live {
		p.Release()
		return Page{}, false
	}
	return p, true
}

// release empties a lane, and reports whether its pin has been counted in the entry.
func (l *lane) release() (counted bool) { return l.pinned.Swap(none)&gathered != 0 }

// warm records a hit on a page with a counted pin.
func (e *entry) warm() {
	if e.heat.Add(1) < popularHeat {
		return
	}
	if state := e.state.Load(); state&(popular|live|leaving) == live {
		e.state.CompareAndSwap(state, state|popular) // or the next hit will
	}
}

// warmBySample records the nth hit of a lane.
func (e *entry) warmBySample(n uint64) {
	if n*golden>>(64-heatSampleBits) == 0 {
		e.heat.Add(1 << heatSampleBits)
	}
}

// gather counts in an entry the pins that lanes have on it, and returns its state.
// It holds a pin meanwhile, so the caller must then wake those who wait for a frame.
func (p *policy) gather(id entryID, e *entry) uint32 {
	for {
		state := e.state.Load()
		if state&popular == 0 {
			return state
		}
		if e.state.CompareAndSwap(state, state&^popular+onePin) {
			break
		}
	}
	breakpoint.Reach(breakpoint.Gathering)
	for i := range p.lanes {
		if l := &p.lanes[i]; l.pinned.Load() == id {
			e.state.Add(onePin) // first, since the lane's owner may release it at once
			if !l.pinned.CompareAndSwap(id, id|gathered) {
				p.unpin(id, e)
			}
		}
	}
	return p.unpin(id, e)
}
