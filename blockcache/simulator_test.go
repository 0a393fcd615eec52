package blockcache

import (
	"testing"

	"github.com/thinbd/thinbd/internal/testing/seed"
)

func openSimulator(t *testing.T, o SimulatorOptions) *Simulator {
	s, err := NewSimulator(o)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func TestSimulatorDecidesAsTheCacheDoes(t *testing.T) {
	random := seed.Rand(t)
	for _, pages := range []int{minPages, 37, 200} {
		f := fixture{Cache: open(t, Options{PageSize: 1, Pages: pages, Store: nullStore{}}), t: t}
		left := map[bool]uint64{}
		s := openSimulator(t, SimulatorOptions{Pages: pages, OnLeaveSmall: func(key Key, toMain bool) {
			left[toMain]++
			expect(t, "place of a page that left Small", f.where(key), map[bool]string{true: "Main", false: "Ghost"}[toMain])
		}})
		for range 5000 {
			key := Key(random.IntN(1 + random.IntN(3*pages)))
			misses := f.misses[0].Load()
			must(t, f.getAndRelease(key))
			if hit := f.misses[0].Load() == misses; s.Access(key) != hit {
				t.Fatalf("%d pages: only one of them hits %d", pages, key)
			}
		}
		stats := f.Stats()
		expect(t, "stats", s.Stats(), stats)
		expect(t, "calls for Main", left[true], stats.SmallToMain)
		expect(t, "calls for Ghost", left[false], stats.SmallToGhost)
	}
}

func TestSimulatorDoesNotAllocate(t *testing.T) {
	s := openSimulator(t, SimulatorOptions{Pages: 100})
	expect(t, "allocations", testing.AllocsPerRun(5, func() {
		for key := range Key(1000) {
			s.Access(key * key % 301)
		}
	}), 0)
}

func TestSimulatorRefusesBadOptions(t *testing.T) {
	for _, o := range []SimulatorOptions{{}, {Pages: minPages - 1}, {Pages: maxPages + 1}, {Pages: 100, WindowPercent: 101}} {
		if _, err := NewSimulator(o); err == nil {
			t.Errorf("%+v is accepted", o)
		}
	}
}
