package advice

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/volume"
)

const noLimit = 1 << 30 // pages

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func start(tb testing.TB, pages, maxPages int64) *Advisor {
	tb.Helper()
	a, err := Start(pages*pageSize, maxPages*pageSize)
	must(tb, err)
	tb.Cleanup(a.Close)
	a.budget.credit = time.Hour // or a slow machine would skip accesses
	return a
}

// leaf numbers pages as a tree does whose interior pages have 100 children.
func leaf(n uint64) volume.LeafAccess {
	parent := 1 + n/100*101
	return volume.LeafAccess{Page: parent + 1 + n%100, Parent: parent}
}

type load func() volume.LeafAccess

func uniform(random *rand.Rand, leaves uint64) load {
	return func() volume.LeafAccess { return leaf(random.Uint64N(leaves)) }
}

func zipf(random *rand.Rand, leaves int) load {
	byRank, ranks := random.Perm(leaves), rand.NewZipf(random, 1.01, 1, uint64(leaves-1))
	return func() volume.LeafAccess { return leaf(uint64(byRank[ranks.Uint64()])) }
}

// feed waits for the simulations often enough that none of the accesses is skipped.
func feed(a *Advisor, n int, next load) {
	for i := range n {
		if a.Observe(next()); i%(inboxSize/2) == 0 {
			a.Advise(0)
		}
	}
}

func pointAt(t *testing.T, advice Advice, pages int64) Point {
	t.Helper()
	i := slices.IndexFunc(advice.Curve, func(p Point) bool { return p.SizeBytes == pages*pageSize })
	if i < 0 {
		t.Fatalf("no point at %d pages in %+v", pages, advice)
	}
	return advice.Curve[i]
}

func TestItSaysWhenItHasSeenTooLittle(t *testing.T) {
	a, next := start(t, 8192, noLimit), uniform(seed.Rand(t), 1e6)
	for _, n := range []int{0, 100, 2 * minAccesses} {
		feed(a, n, next)
		if got := a.Advise(1e6); got.Ready || got.RecommendedBytes != 0 || got.Curve == nil {
			t.Errorf("%+v", got)
		}
	}
	feed(a, 2*minAccesses, next)
	if got := a.Advise(1e6); !got.Ready || pointAt(t, got, 8*8192).Settled {
		t.Errorf("%+v", got)
	}
}

func TestAResizeKeepsWhatStillHolds(t *testing.T) {
	a, next := start(t, 1001, noLimit), uniform(seed.Rand(t), 3000)
	feed(a, minAccesses, next)
	before := pointAt(t, a.Advise(1e6), 1001)

	must(t, a.Resize(500*pageSize))
	if got := a.Advise(1e6); !got.Ready || pointAt(t, got, 1000).MissRatio != before.MissRatio {
		t.Errorf("after halving: %+v", got)
	}
	must(t, a.Resize(700*pageSize))
	if got := a.Advise(1e6); !got.Ready || pointAt(t, got, 1000).MissRatio != before.MissRatio {
		t.Errorf("after a resize to a size between the points: %+v", got)
	}
	feed(a, 4*5600, next)
	if got := a.Advise(1e6); len(got.Curve) != 7 || !pointAt(t, got, 700).Settled {
		t.Errorf("once the new sizes are warm: %+v", got)
	}
}

func TestNoAdviceIsMuchAboveTheMap(t *testing.T) {
	const leaves, mapPages, want = 733, 742, 896 * pageSize
	for _, pages := range []int64{256, 700, 16384, 1 << 20} {
		a, next := start(t, pages, noLimit), uniform(seed.Rand(t), leaves)
		feed(a, minAccesses, next)
		if got := a.Advise(mapPages); got.RecommendedBytes != want {
			t.Errorf("with a cache of %d pages: %+v", pages, got)
		}
		// The simulation of the new size is cold, beside larger ones that are warm.
		must(t, a.Resize(want))
		feed(a, 100, next)
		if got := a.Advise(mapPages); got.RecommendedBytes > want {
			t.Errorf("after a resize from %d pages: %+v", pages, got)
		}
	}
	for mapPages := int64(0); mapPages < noLimit; mapPages += 1 + mapPages/100 {
		if got := pagesToHold(mapPages); got <= mapPages || got < minPages || got > max(minPages, mapPages*4/3) {
			t.Errorf("%d pages for a map of %d", got, mapPages)
		}
	}
}

func TestOnlySizesThatCanBeSetAreSimulated(t *testing.T) {
	if got, want := curveSizes(200, 1000), []int64{64, 100, 200, 400, 800, 1000}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	a := start(t, minPages, minPages)
	feed(a, minAccesses, uniform(seed.Rand(t), 1000))
	if got := a.Advise(1000); len(got.Curve) != 1 || got.RecommendedBytes != minPages*pageSize {
		t.Errorf("%+v", got)
	}
}

func TestIdleRepeatsChangeNothing(t *testing.T) {
	random := seed.Rand(t)
	var batch []access
	for range 5000 {
		l := leaf(random.Uint64N(300))
		batch = append(batch, slices.Repeat([]access{{l.Page, l.Parent}}, 1+random.IntN(5))...)
	}
	misses := func(batch []access) uint64 {
		m, err := newModel(128)
		must(t, err)
		defer m.close()
		m.run(batch, 1, 1)
		return m.history[0].misses
	}
	cut := withoutIdleRepeats(slices.Clone(batch))
	if got, want := misses(cut), misses(batch); got != want || len(cut) >= len(batch) {
		t.Errorf("%d misses in %d accesses, but %d in %d", got, len(cut), want, len(batch))
	}
}

func TestABusyWorkerHoldsUpNoRequest(t *testing.T) {
	a := start(t, minPages, minPages)
	a.mu.Lock()
	for range inboxSize + 5 {
		a.Observe(leaf(1))
	}
	a.mu.Unlock()
	if got := a.Advise(1); got.Accesses != inboxSize || got.Skipped != 5 {
		t.Errorf("%+v", got)
	}
}

func TestAnEmptyBudgetSkipsAccesses(t *testing.T) {
	a := start(t, minPages, minPages)
	a.budget.credit = time.Nanosecond
	a.budget.charge(func() { a.simulate(make([]access, inboxSize)) })
	if a.budget.credit >= 0 {
		t.Errorf("work left a credit of %v", a.budget.credit)
	}
	a.budget.credit = -time.Hour
	feed(a, 100, uniform(seed.Rand(t), 1000))
	if got := a.Advise(1000); got.Accesses != inboxSize || got.Skipped != 100 {
		t.Errorf("%+v", got)
	}
}

func TestTheBudgetRestsUntilItCanPayForAStretch(t *testing.T) {
	var b budget
	const rest = minCredit * budgetShare
	for i, step := range []struct {
		spend, wait time.Duration
		want        bool
	}{{0, 0, false}, {0, rest / 2, false}, {0, rest / 2, true}, {minCredit - 1, 0, true}, {1, 0, false}, {0, time.Hour, true}, {maxCredit, 0, false}} {
		b.credit -= step.spend
		if got := b.allows(b.asOf.Add(step.wait)); got != step.want {
			t.Errorf("step %d: %t with %+v", i, got, b)
		}
	}
}
