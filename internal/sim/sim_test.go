package sim

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/thinbd/thinbd/flusher"
	"github.com/thinbd/thinbd/internal/testing/seed"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func lines(keys ...int) string {
	var b strings.Builder
	for _, key := range keys {
		fmt.Fprintln(&b, key)
	}
	return b.String()
}

func upTo(n int) []int {
	keys := make([]int, n)
	for i := range keys {
		keys[i] = i
	}
	return keys
}

// skewed has hot keys, cold keys and bursts.
func skewed(t *testing.T) string {
	random := seed.Rand(t)
	var keys []int
	for range 3000 {
		key := random.IntN(1 + random.IntN(400))
		for range 1 + random.IntN(3) {
			keys = append(keys, key)
		}
	}
	return lines(keys...)
}

func simulate(t *testing.T, text string, c Config) Report {
	t.Helper()
	c.Fanout = 1
	report, err := Run(strings.NewReader(text), c)
	must(t, err)
	return report
}

func TestNoPolicyBeatsBeladyAtAnySize(t *testing.T) {
	text := skewed(t)
	for _, k := range kinds {
		least := Size(k.minEntries)
		report := simulate(t, text, Config{Policies: []string{k.name, Belady}, Sizes: []Size{least, least + 1, 100, maxEntries}})
		for i := 0; i < len(report.Results); i += 2 {
			got, best := report.Results[i], report.Results[i+1]
			if got.Misses < best.Misses {
				t.Errorf("%s at %d entries has %d misses, the optimum %d", k.name, got.Entries, got.Misses, best.Misses)
			}
			if got.Entries == maxEntries {
				expect(t, k.name+"'s misses with room for every key", got.Misses, uint64(report.Footprint))
			}
		}
	}
}

func TestTextbookMisses(t *testing.T) {
	text := lines(7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1)
	results := simulate(t, text, Config{Policies: []string{"fifo", "lru", Belady, "clock"}, Sizes: []Size{3}}).Results
	for i, want := range []uint64{15, 12, 9, 11} {
		expect(t, results[i].Policy, results[i].Misses, want)
	}
	expect(t, "Belady's improvement", results[2].Improvement, 2.0/11)
}

// The reference has no Clock2Q. Here 0 to 2 reach Main and are hit in reverse
// order; then 3 displaces the least recent of them, or the first the hand meets.
func TestClock2QKeepsMainAsAClock(t *testing.T) {
	text := lines(0, 1, 2, 3, 4, 0, 1, 2, 2, 1, 0, 3, 0)
	results := simulate(t, text, Config{Policies: []string{"2q", "clock2q"}, Sizes: []Size{4}}).Results
	expect(t, "2q", results[0].Misses, 9)
	expect(t, "clock2q", results[1].Misses, 10)
}

func TestFractionsRoundDownInDecimal(t *testing.T) {
	expect(t, "0.29 of 100", Size(0.29).entries(100), 29)
	expect(t, "0.005 of 6900", Size(0.005).entries(6900), 34)
	expect(t, "1 of 100", Size(1).entries(100), 1)
}

func TestPipeGivesTheSameAndLeavesNoFile(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	text, c := skewed(t), Config{Fanout: 1, Policies: Policies(), Sizes: []Size{0.1}}
	piped, err := Run(struct{ io.Reader }{strings.NewReader(text)}, c)
	must(t, err)
	if want := simulate(t, text, c); !reflect.DeepEqual(piped, want) {
		t.Errorf("got %+v, want %+v", piped, want)
	}
	left, err := os.ReadDir(dir)
	must(t, err)
	expect(t, "files left", len(left), 0)
}

func TestTraceThatChangesBetweenPasses(t *testing.T) {
	before := strings.Repeat(lines(1, 2), batchLength/2)
	for name, test := range map[string]struct {
		after string
		want  error
	}{
		"grown":     {before + lines(3), nil},
		"cut":       {lines(1, 2), errChanged},
		"new keys":  {strings.ReplaceAll(before, "2", "3"), errChanged},
		"reordered": {strings.Repeat(lines(2, 1), batchLength/2), errChanged},
	} {
		path := filepath.Join(t.TempDir(), "trace")
		must(t, os.WriteFile(path, []byte(test.after), 0o600))
		file, err := os.Open(path)
		must(t, err)
		changing := struct {
			io.ReadSeeker
			io.ReaderAt
		}{strings.NewReader(before), file}
		if _, err := Run(changing, Config{Fanout: 1, Policies: []string{"lru"}, Sizes: []Size{1}}); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
		must(t, file.Close())
	}
}

func TestTuningReachesThePolicy(t *testing.T) {
	text, c := skewed(t), Config{Policies: []string{Clock2QPlus}, Sizes: []Size{100}, Moves: true}
	server := simulate(t, text, c).Results[0]
	c.WindowPercents, c.HandLimits = []int{0, 50, 100}, []int{10}
	results := simulate(t, text, c).Results
	expect(t, "moves with the server's values", *results[1].Moves, *server.Moves)
	if none := results[0].Moves.SmallToMain; none <= server.Moves.SmallToMain {
		t.Errorf("%d promotions without a window, %d with", none, server.Moves.SmallToMain)
	}
	expect(t, "promotions when all of Small is the window", results[2].Moves.SmallToMain, 0)

	// 1 is the oldest in Main and has Ref when 0 comes back from Ghost.
	c.Sizes, c.WindowPercents, c.HandLimits = []Size{10}, nil, []int{0, NoHandLimit}
	results = simulate(t, lines(append(upTo(11), 1, 0, 1)...), c).Results
	expect(t, "misses when the hand passes nothing", results[0].Misses, 13)
	expect(t, "misses with no limit", results[1].Misses, 12)
}

func TestReuseDistances(t *testing.T) {
	// Small has one slot. 0 leaves it five requests before its next use, and 10 for good.
	c := Config{Policies: []string{Clock2QPlus, "s3fifo", "s3fifo-1bit"}, Sizes: []Size{10}, Moves: true, Reuse: true}
	for _, r := range simulate(t, lines(append(upTo(12), 5, 5, 5, 0)...), c).Results {
		expect(t, r.Policy+": second bucket's bound", *r.Reuse[1].Below, 16)
		expect(t, r.Policy+": reused within it", r.Reuse[1].ToGhost, 1)
		expect(t, r.Policy+": from Ghost to Main", r.Moves.GhostToMain, 1)
		expect(t, r.Policy+": never reused", r.Reuse[len(r.Reuse)-1].ToGhost, r.Moves.SmallToGhost-1)
	}

	c.Sizes = []Size{100}
	for _, r := range simulate(t, skewed(t), c).Results {
		sum := Moves{GhostToMain: r.Moves.GhostToMain}
		for _, b := range r.Reuse {
			sum.SmallToMain += b.ToMain
			sum.SmallToGhost += b.ToGhost
		}
		expect(t, r.Policy+": sum of the buckets", sum, *r.Moves)
	}
}

// msrTrace has a request a second, in the format of the MSR Cambridge traces.
func msrTrace(op string, keys []int) string {
	var b bytes.Buffer
	for i, key := range keys {
		fmt.Fprintf(&b, "%d,host,0,%s,%d,4096,100\n", 128166372000000000+i*10_000_000, op, key<<12)
	}
	return b.String()
}

func TestDirtyPagesFollowTheFlushersRules(t *testing.T) {
	for name, test := range map[string]struct {
		op                   string
		rules                flusher.Options
		age, watermark, miss uint64
	}{
		"reads":      {"Read", flusher.Options{Age: time.Second, Low: 10, High: 20}, 0, 0, 0},
		"age":        {"Write", flusher.Options{Age: 5 * time.Second, Low: 10, High: 20}, 195, 0, 0},
		"watermarks": {"Write", flusher.Options{Age: time.Hour, Low: 10, High: 20}, 0, 180, 0}, // 15 times from 21 to 9
		"all dirty":  {"Write", flusher.Options{Age: time.Hour, Low: 10, High: 100}, 0, 0, 100},
	} {
		c := Config{Policies: []string{Clock2QPlus}, Sizes: []Size{100}, Dirty: &test.rules}
		r := simulate(t, msrTrace(test.op, upTo(200)), c).Results[1]
		expect(t, name+": misses", r.Misses, 200)
		expect(t, name+": writes for age", r.Dirty.AgeWrites, test.age)
		expect(t, name+": writes for the watermark", r.Dirty.WatermarkWrites, test.watermark)
		expect(t, name+": writes by misses", r.Dirty.EvictionWrites, test.miss)
	}
}
