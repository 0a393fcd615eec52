package blockcache

import (
	"fmt"
	"math"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/race"
	"github.com/thinbd/thinbd/internal/testing/shareddata"
)

func TestTracesMatchReference(t *testing.T) {
	const maxAbsolute, maxRelative = 0.007, 0.04
	wantTraces := 4
	if race.Enabled {
		wantTraces = 1
	}
	traces := map[string][]uint64{}
	for _, row := range shareddata.Reference(t) {
		if row.Policy != "clock2q+" {
			continue
		}
		name, fanout, entries, want := row.Trace, Key(row.Fanout), row.Entries, row.MissRatio
		if race.Enabled && (name != "cloudPhysicsIO.csv.zst" || fanout == 1 || row.Fraction < 0.1) {
			continue // A replay has one goroutine, and the detector makes it very slow.
		}
		if traces[name] == nil {
			traces[name] = shareddata.Keys(t, shareddata.Path(t, name))
		}
		blocks := traces[name]
		t.Run(fmt.Sprintf("%s/fanout=%d/entries=%d", name, fanout, entries), func(t *testing.T) {
			t.Parallel()
			expect(t, "requests", uint64(len(blocks)), row.Requests)
			f := fixture{Cache: open(t, Options{PageSize: 1, Pages: entries, Store: nullStore{}}), t: t}
			for _, block := range blocks {
				if err := f.getAndRelease(Key(block) / fanout); err != nil {
					t.Fatal(err)
				}
			}
			s := f.Stats()
			expect(t, "hits and misses", s.Hits[0]+s.Misses[0], row.Requests)
			got := float64(s.Misses[0]) / float64(row.Requests)
			off := math.Abs(got - want)
			t.Logf("miss ratio %.6f, reference %.6f: off by %.4f, or %.2f%%", got, want, off, 100*off/want)
			if off > maxAbsolute || off/want > maxRelative {
				t.Errorf("want within %v and %v%%", maxAbsolute, 100*maxRelative)
			}
		})
	}
	expect(t, "traces with a reference", len(traces), wantTraces)
}
