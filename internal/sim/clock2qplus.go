package sim

import (
	"cmp"

	"github.com/thinbd/thinbd/blockcache"
)

const minClock2QPlus = 10

// pagesFor spares the memory of entries that a trace cannot fill. A cache that
// holds every key evicts none, so the results are the same.
func pagesFor(s setup) int { return min(s.entries, max(s.footprint, minClock2QPlus)) }

// clock2QPlus is the server's own policy.
type clock2QPlus struct{ *blockcache.Simulator }

func newClock2QPlus(s setup) (policy, error) {
	o := blockcache.SimulatorOptions{Pages: pagesFor(s)}
	const nothing = -1 // to the simulator, 0 means its default
	if s.WindowPercent != nil {
		o.WindowPercent = cmp.Or(*s.WindowPercent, nothing)
	}
	if s.HandLimit != nil {
		o.HandLimit = cmp.Or(*s.HandLimit, nothing)
	}
	if s.onLeaveSmall != nil {
		o.OnLeaveSmall = func(key blockcache.Key, toMain bool) { s.onLeaveSmall(keyID(key), toMain) }
	}
	simulator, err := blockcache.NewSimulator(o)
	if err != nil {
		return nil, err
	}
	return clock2QPlus{simulator}, nil
}

func (c clock2QPlus) access(key keyID) bool { return c.Access(blockcache.Key(key)) }
func (c clock2QPlus) queueMoves() Moves     { return movesIn(c.Stats()) }

func movesIn(s blockcache.Stats) Moves {
	return Moves{SmallToMain: s.SmallToMain, SmallToGhost: s.SmallToGhost, GhostToMain: s.GhostToMain}
}
