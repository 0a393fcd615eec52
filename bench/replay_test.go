package main

import (
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/testing/shareddata"
)

func TestEachTraceLayoutGivesTheBlocksOfARequest(t *testing.T) {
	// Each line is of sectors 15 to 24.
	texts := map[string]string{
		"cloudPhysics": "version,time,op,size,lbn\n1,7,2a,5120,15\n",
		"P3":           "15 10 0 0\n",
		"P6":           "15 10 0 0\n",
		"DTRS":         "7 0 15 10 1\n",
	}
	for _, trace := range blockTraces {
		got, err := trace.parse(strings.NewReader(texts[trace.name]), math.MaxInt)
		if want := []tracedRequest{{blockSize, 3 * blockSize}}; err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %v, %v, want %v", trace.name, got, err, want)
		}
		for _, bad := range []string{"", "15\n15\n", "0 0 0 0 0\n0 0 0 0 0\n", "x x x x x\nx x x x x\n"} {
			if got, err := trace.parse(strings.NewReader(bad), math.MaxInt); err == nil {
				t.Errorf("%s: %q was read as %v", trace.name, bad, got)
			}
		}
	}
}

func TestLayOutWritesEachTouchedRegionOnce(t *testing.T) {
	requests := []tracedRequest{{regionSize - blockSize, regionSize}, {0, 0}, {9 * regionSize, 9 * regionSize}}
	got := layOut(requests)
	if slices.IsSorted(got) || !slices.Equal(got, layOut(requests)) {
		t.Errorf("the order is not a repeatable shuffle: %v", got)
	}
	var want []int64
	for off := int64(0); off < 10*regionSize; off += blockSize {
		if off < 2*regionSize || off >= 9*regionSize {
			want = append(want, off)
		}
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestMeanFallCountsEachRowTheSame(t *testing.T) {
	got := missesTable(buildNames(1), []replayed{{
		caches: []int64{blockSize, 2 * blockSize},
		builds: []replayResult{{control.Info{TreePages: 10}, []uint64{1000, 10}}, {misses: []uint64{800, 4}}},
	}})
	if mean := got.rows[len(got.rows)-1]; mean[len(mean)-1] != "40.0%" {
		t.Errorf("the mean of 20%% and 60%% is wrong:\n%s", got)
	}
}

func TestQuickReplayPrintsEveryTrace(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds thinbd and starts servers")
	}
	bench, server := build(t, "."), build(t, "../cmd/thinbd")
	replay := func(folder string) ([]byte, error) {
		return output(command(t.Context(), bench, "replay", "--quick", "--thinbd", server, "--baseline", server, "--traces", folder, "--dir", t.TempDir()))
	}
	if _, err := replay(t.TempDir()); err == nil || !strings.Contains(err.Error(), "docs/traces.md") {
		t.Errorf("without the traces: %v", err)
	}

	// A relative folder would count from this module, and not from the top of the checkout.
	t.Chdir("..")
	out, err := replay(filepath.Dir(shareddata.Path(t, blockTraces[0].file)))
	if err != nil {
		t.Fatal(err)
	}
	for _, trace := range blockTraces {
		if strings.Count(string(out), "\n| "+trace.name+" ") != 2 {
			t.Errorf("%s is not in both tables:\n%s", trace.name, out)
		}
	}
	if strings.Contains(string(out), "NaN") {
		t.Errorf("a figure is not a number:\n%s", out)
	}
}
