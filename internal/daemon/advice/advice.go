package advice

import (
	"math/bits"
	"slices"
)

// Tolerance is how far above the curve's lowest miss ratio the recommended size may be.
const Tolerance = 0.01

// Advice is what the simulations predict. Scripts rely on the JSON names.
type Advice struct {
	// Ready is false until a point at twice the size or more, or at the limit, is settled.
	Ready bool `json:"ready"`
	// RecommendedBytes is 0 unless Ready.
	RecommendedBytes int64   `json:"recommended_bytes"`
	Curve            []Point `json:"curve"` // in rising order of size
	SizeBytes        int64   `json:"size_bytes"`
	MaxBytes         int64   `json:"max_bytes"`
	MapBytes         int64   `json:"map_bytes"`
	Accesses         uint64  `json:"accesses"`
	Skipped          uint64  `json:"skipped"` // accesses that there was no time to simulate
}

// Point is the prediction for one size of the cache.
type Point struct {
	SizeBytes int64   `json:"size_bytes"`
	MissRatio float64 `json:"miss_ratio"`
	Settled   bool    `json:"settled"` // it rests on enough accesses
}

// Advise sums up the accesses so far, for a map that now has mapPages pages.
func (a *Advisor) Advise(mapPages int64) Advice {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.catchUp()
	advice := Advice{
		Curve: []Point{}, SizeBytes: a.pages * pageSize, MaxBytes: a.maxPages * pageSize, MapBytes: mapPages * pageSize,
		Accesses: a.seen, Skipped: a.unpaid + a.inbox.skips(),
	}
	for _, m := range a.models {
		if m.age == 0 {
			continue
		}
		p := Point{SizeBytes: m.pages * pageSize, Settled: m.warm(mapPages)}
		if m.pages < mapPages { // or else only its cold start has misses
			p.MissRatio = m.missRatio()
		}
		advice.Curve = append(advice.Curve, p)
		advice.Ready = advice.Ready || p.Settled && m.pages >= min(2*a.pages, a.maxPages)
	}
	advice.Curve = withWholeMap(advice.Curve, mapPages)
	if advice.Ready {
		advice.RecommendedBytes = recommend(advice.Curve)
	}
	return advice
}

// withWholeMap gives a curve that reaches past the map a point just above the
// map's size, so that no larger one is ever recommended. Such a point needs no
// simulation: all sizes that hold the map behave alike.
func withWholeMap(curve []Point, mapPages int64) []Point {
	first := slices.IndexFunc(curve, func(p Point) bool { return p.SizeBytes >= mapPages*pageSize })
	if first < 0 {
		return curve
	}
	if size := pagesToHold(mapPages) * pageSize; size < curve[first].SizeBytes {
		curve = slices.Insert(curve, first, Point{SizeBytes: size})
	}
	curve[first].Settled = slices.ContainsFunc(curve[first:], func(p Point) bool { return p.Settled })
	return curve
}

// pagesToHold returns the size of a cache for the whole map and a sixteenth
// more. It is rounded up to 1, 1.25, 1.5 or 1.75 times a power of two, so that
// it prints exactly, and a growing map seldom changes the label of its metric.
func pagesToHold(mapPages int64) int64 {
	pages := max(mapPages+mapPages/16, minPages)
	step := int64(1) << (bits.Len64(uint64(pages)) - 3)
	return (pages + step - 1) / step * step
}

// recommend returns the smallest size that is about as good as any. Some point is settled.
func recommend(curve []Point) int64 {
	best := 1.0
	for _, p := range curve {
		if p.Settled {
			best = min(best, p.MissRatio)
		}
	}
	return curve[slices.IndexFunc(curve, func(p Point) bool { return p.Settled && p.MissRatio <= best+Tolerance })].SizeBytes
}
