package blockcache

import (
	"cmp"
	"errors"
	"fmt"
)

// SimulatorOptions configure a Simulator. With only Pages set, it decides as a
// Cache does.
type SimulatorOptions struct {
	// Pages is how many keys the simulated cache holds: at least 10, at most 2^30.
	Pages int
	// WindowPercent is the correlation window as a share of Small, at most 100.
	// Zero means 50, and a negative value no window.
	WindowPercent int
	// HandLimit is how many referenced pages Main's hand may pass per eviction.
	// Zero means 10, and a negative value none.
	HandLimit int
	// OnLeaveSmall, unless nil, is called by Access for a page that it moves from
	// Small to Main, or else to Ghost. It must not use the Simulator.
	OnLeaveSmall func(key Key, toMain bool)
}

// Simulator runs a Cache's replacement policy on keys alone, to tell what a
// cache of some size would hit. It takes about 60 bytes a page, outside the Go
// heap, and is not safe for concurrent use.
type Simulator struct {
	policy       policy
	onLeaveSmall func(Key, bool)
	hits, misses uint64
}

// NewSimulator returns an empty simulator, which must be closed to free its memory.
func NewSimulator(o SimulatorOptions) (*Simulator, error) {
	if err := checkSize(o.Pages, maxPages); err != nil {
		return nil, err
	}
	if o.WindowPercent > 100 {
		return nil, fmt.Errorf("correlation window of %d%% is larger than Small", o.WindowPercent)
	}
	t := tuning{
		windowPercent: max(cmp.Or(o.WindowPercent, paperTuning.windowPercent), 0),
		handLimit:     max(cmp.Or(o.HandLimit, paperTuning.handLimit), 0),
	}
	s := &Simulator{onLeaveSmall: o.OnLeaveSmall}
	if err := s.policy.open(o.Pages, o.Pages, t); err != nil {
		return nil, errors.Join(fmt.Errorf("simulator of %d pages: %w", o.Pages, err), s.Close())
	}
	return s, nil
}

// Access does what Get and Release would, and reports whether the page was
// cached. It does not allocate.
func (s *Simulator) Access(key Key) (hit bool) {
	p := &s.policy
	id := p.find(key)
	if hit = id != none; hit {
		s.hits++
		e := p.entries.At(id)
		p.hit(e, e.state.Load(), &p.lanes[0])
	} else {
		s.misses++
		id = s.admit(key)
		p.insert(id, key)
	}
	p.unpin(id, p.entries.At(id))
	return hit
}

// admit cannot fail, because no page is dirty or pinned.
func (s *Simulator) admit(key Key) entryID {
	p := &s.policy
	if s.onLeaveSmall == nil {
		return p.admit(key)
	}
	oldest := Key(p.entries.At(p.small.at(p.small.position())).key.Load())
	toMain, toGhost := p.smallToMain.Load(), p.smallToGhost.Load()
	id := p.admit(key)
	if promoted := p.smallToMain.Load() != toMain; promoted || p.smallToGhost.Load() != toGhost {
		s.onLeaveSmall(oldest, promoted)
	}
	return id
}

// Stats returns the counts so far, with hits and misses in class 0.
func (s *Simulator) Stats() Stats {
	stats := s.policy.stats()
	stats.Hits[0], stats.Misses[0] = s.hits, s.misses
	return stats
}

// Close frees the simulator's memory. Only Close may be called later.
func (s *Simulator) Close() error { return s.policy.close() }
