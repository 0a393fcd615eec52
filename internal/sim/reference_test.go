package sim

import (
	"math"
	"os"
	"slices"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/race"
	"github.com/thinbd/thinbd/internal/testing/shareddata"
)

type workload struct {
	trace  string
	fanout uint64
}

func readReference(t *testing.T) map[workload][]shareddata.Row {
	rows := map[workload][]shareddata.Row{}
	for _, r := range shareddata.Reference(t) {
		// The detector makes a replay ten times slower, and one is enough for it.
		if w := (workload{r.Trace, r.Fanout}); !race.Enabled || w == (workload{"cloudPhysicsIO.csv.zst", 200}) && r.Fraction == 0.05 {
			rows[w] = append(rows[w], r)
		}
	}
	if len(rows) == 0 {
		t.Fatal("no reference rows")
	}
	return rows
}

func tolerance(r shareddata.Row) float64 {
	switch r.Policy {
	case "fifo", "lru", "clock", Belady:
		return 0.00000051 // the reference has six decimals
	case Clock2QPlus:
		return min(0.007, 0.04*r.MissRatio)
	}
	return 0.01
}

func TestReferenceIsMatched(t *testing.T) {
	worst := map[string]float64{}
	for w, rows := range readReference(t) {
		c := Config{Fanout: w.fanout, Policies: Policies()}
		for _, row := range rows {
			c.Sizes = append(c.Sizes, Size(row.Fraction))
		}
		file, err := os.Open(shareddata.Path(t, w.trace))
		must(t, err)
		report, err := Run(file, c)
		must(t, err)
		must(t, file.Close())

		for _, row := range rows {
			i := slices.IndexFunc(report.Results, func(r Result) bool { return r.Policy == row.Policy && r.Entries == row.Entries })
			if i < 0 || report.Requests != row.Requests || report.Footprint != row.Footprint {
				t.Fatalf("%v: %d requests of %d keys, result %d; want %+v", w, report.Requests, report.Footprint, i, row)
			}
			got := report.Results[i].MissRatio
			off := math.Abs(got - row.MissRatio)
			worst[row.Policy] = max(worst[row.Policy], off)
			if off > tolerance(row) {
				t.Errorf("%v: %s at %d entries has miss ratio %.6f, want %.6f ± %g", w, row.Policy, row.Entries, got, row.MissRatio, tolerance(row))
			}
		}
	}
	for _, name := range Policies() {
		if off, ok := worst[name]; ok {
			t.Logf("%s is off by at most %.6f", name, off)
		}
	}
}
