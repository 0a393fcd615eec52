package advice

import (
	"fmt"
	"math"

	"github.com/thinbd/thinbd/blockcache"
)

const (
	// maxEntries is the largest simulation. A larger cache is scaled down to it.
	maxEntries = 2048
	// epochs is the number of steps in which the window slides.
	epochs = 32

	// A model is warm after minAccesses, and warmUpPerPage for each page that it has to fill.
	minAccesses   = 20_000
	warmUpPerPage = 4
)

// model simulates a cache of one size. A large one sees only a sample of the
// pages, and has as much less room.
type model struct {
	pages  int64 // the size that it predicts for
	built  int64 // the size that it simulates
	former bool  // it is from before a resize, and no longer one of curveSizes

	sim       *blockcache.Simulator
	rate      float64 // the share of pages in the sample
	threshold uint64  // the greatest hash in the sample
	vacant    int64   // entries that have never held a page

	age      uint64 // accesses since it began, in the sample or not
	filledAt uint64 // its age when it became full, or math.MaxUint64
	history  [epochs]epoch
	now      int // the epoch being counted
}

type epoch struct {
	accesses uint64 // in the sample or not
	misses   uint64 // of leaves in the sample
}

func newModel(pages int64) (*model, error) {
	frames := pages - 1 // the root always has one
	m := &model{pages: pages, built: pages, rate: 1, threshold: math.MaxUint64, vacant: min(frames, maxEntries), filledAt: math.MaxUint64}
	if frames > maxEntries {
		m.rate = maxEntries / float64(frames)
		m.threshold = math.MaxUint64 / uint64(frames) * maxEntries
	}
	var err error
	if m.sim, err = blockcache.NewSimulator(blockcache.SimulatorOptions{Pages: int(m.vacant)}); err != nil {
		return nil, fmt.Errorf("simulate a cache of %d pages: %w", pages, err)
	}
	return m, nil
}

func (m *model) close() { _ = m.sim.Close() } // it only unmaps what it mapped

// standsFor reports whether the model is within 2% of a size, as it is when the
// cache was halved and the half rounded down.
func (m *model) standsFor(pages int64) bool {
	return max(m.built-pages, pages-m.built) <= pages/50
}

// samples uses Fibonacci hashing. Page IDs are consecutive, and it takes almost
// exactly its share of any run of them, where a random hash would be off by
// the square root.
func (m *model) samples(id uint64) bool { return id*0x9e3779b97f4a7c15 <= m.threshold }

// run simulates a batch that stands for so many accesses.
func (m *model) run(batch []access, accesses, epochLength uint64) {
	if m.history[m.now].accesses >= epochLength {
		m.now = (m.now + 1) % epochs
		m.history[m.now] = epoch{}
	}
	e := &m.history[m.now]
	for _, a := range batch {
		// Parents take frames from leaves, but their misses are not what is predicted.
		if a.parent != 0 && m.samples(a.parent) && !m.sim.Access(blockcache.Key(a.parent)) {
			m.vacant--
		}
		if m.samples(a.leaf) && !m.sim.Access(blockcache.Key(a.leaf)) {
			m.vacant--
			e.misses++
		}
	}
	e.accesses += accesses
	m.age += accesses
	if m.vacant <= 0 {
		m.vacant, m.filledAt = 0, min(m.filledAt, m.age)
	}
}

// warm reports whether the model has seen enough of a map of that size.
func (m *model) warm(mapPages int64) bool {
	return m.age >= max(minAccesses, warmUpPerPage*uint64(min(m.pages, mapPages)))
}

// missRatio leaves out the model's cold start: the time until it was full, or
// the first half of its life if that is less. The model has seen an access.
//
// Misses are divided by the accesses that the sample should have had, not by
// those that it had. A hot page adds many hits and hardly a miss, so it then
// matters little whether it is in the sample. This is SHARDS's adjustment.
func (m *model) missRatio() float64 {
	counted := m.age - min(m.filledAt, m.age/2)
	var sum epoch
	for back := 0; back < epochs && sum.accesses < counted; back++ {
		e := m.history[(m.now+epochs-back)%epochs]
		sum.accesses += e.accesses
		sum.misses += e.misses
	}
	return min(1, float64(sum.misses)/(m.rate*float64(sum.accesses)))
}
