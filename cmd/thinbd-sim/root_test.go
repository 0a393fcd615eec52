package main

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/thinbd/thinbd/internal/base/version"
	"github.com/thinbd/thinbd/internal/sim"
)

// loop goes three times over 2,000 leaves, touching each twice in a row.
func loop() string {
	var b strings.Builder
	for i := range 12000 {
		fmt.Fprintln(&b, i%4000*100)
	}
	return b.String()
}

// inFolderWithTrace changes to a new folder that holds loop.txt.
func inFolderWithTrace(t *testing.T) {
	t.Chdir(t.TempDir())
	write(t, "loop.txt", loop())
}

func write(t *testing.T, path, text string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	must(t, os.WriteFile(path, []byte(text), 0o600))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// execute runs a command line with the loop piped to it.
func execute(line string) (status int, stdout, stderr string) {
	var out, errs bytes.Buffer
	status = run(strings.Fields(line), struct{ io.Reader }{strings.NewReader(loop())}, &out, &errs)
	return status, out.String(), errs.String()
}

func succeed(t *testing.T, line string) string {
	t.Helper()
	status, stdout, stderr := execute(line)
	if status != exitOK || stderr != "" {
		t.Fatalf("%s: status %d, stderr %q", line, status, stderr)
	}
	return stdout
}

func expectIn(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%.2000s", part, text)
		}
	}
}

func TestJSONHasThePromisedFields(t *testing.T) {
	inFolderWithTrace(t)
	var rows []map[string]json.RawMessage
	must(t, json.Unmarshal([]byte(succeed(t, "./loop.txt - --json")), &rows))
	if want := 2 * 4 * len(sim.Policies()); len(rows) != want {
		t.Fatalf("%d rows, want %d", len(rows), want)
	}
	for i, trace := range map[int]string{0: `"loop.txt"`, len(rows) / 2: `"-"`} {
		for field, want := range map[string]string{
			"trace": trace, "policy": `"clock2q+"`, "entries": "10", "requests": "12000", "fanout": "200", "footprint": "2000",
			"misses": "5982", "miss_ratio": "0.4985", "improvement_over_clock": "0.003",
		} {
			if got := string(rows[i][field]); got != want {
				t.Errorf("row %d: %s is %s, want %s", i, field, got, want)
			}
		}
	}
}

func TestTable(t *testing.T) {
	inFolderWithTrace(t)
	want := `loop.txt: 12000 requests, 2000 distinct keys at fanout 200

Miss ratio, and improvement over Clock
policy       10 entries     2000 entries
lru      0.5000   +0.0%   0.1667   +0.0%
belady   0.4983   +0.3%   0.1667   +0.0%
`
	if got := succeed(t, "loop.txt --policies LRU,belady,lru --sizes 10,0.005,2000"); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
	expectIn(t, succeed(t, "loop.txt --policies clock2q+ --window 0,30 --hand-limit 1,none --moves --reuse"),
		"clock2q+ window=0% hand=1 ", "clock2q+ window=30% hand=none ", "Ghost to Main", "1024-4095", "never")
}

func TestDefaultSizesSuitASmallTrace(t *testing.T) {
	inFolderWithTrace(t)
	write(t, "small", "1\n2\n1\n")
	expectIn(t, succeed(t, "small --fanout 1 --policies lru,clock2q+"), "10 entries", "0.6667")
}

func TestVersion(t *testing.T) {
	expectIn(t, succeed(t, "--version"), "thinbd-sim "+version.Number()+" (go")
}

func TestCSVHasColumnsForTheExperiments(t *testing.T) {
	inFolderWithTrace(t)
	rows, err := csv.NewReader(strings.NewReader(succeed(t, "loop.txt --csv --sizes 10 --policies lru,clock2q+ --window 50 --moves"))).ReadAll()
	must(t, err)
	want := [][]string{
		strings.Split("trace,policy,entries,requests,misses,miss_ratio,improvement_over_clock,fanout,footprint,"+
			"window_percent,small_to_main,small_to_ghost,ghost_to_main", ","),
		strings.Split("loop.txt,lru,10,12000,6000,0.500000,0.000000,200,2000,,,,", ","),
		strings.Split("loop.txt,clock2q+,10,12000,5982,0.498500,0.003000,200,2000,50,0,5972,0", ","),
	}
	if !slices.EqualFunc(rows, want, slices.Equal) {
		t.Errorf("got %q, want %q", rows, want)
	}
}

func TestTracesOfOneNameKeepTheirPaths(t *testing.T) {
	inFolderWithTrace(t)
	write(t, "old/loop.txt", loop())
	expectIn(t, succeed(t, "loop.txt old/loop.txt --policies lru --csv"), "\nloop.txt,", "\nold/loop.txt,")
}

func TestPlot(t *testing.T) {
	inFolderWithTrace(t)
	for name, parts := range map[string][]string{
		"a.svg": {"<svg", "loop.txt, fanout 200", "belady", "Miss ratio"}, "a.PNG": {"\x89PNG"}, "a.pdf": {"%PDF"},
	} {
		for _, sizes := range []string{"1", "1,50,100000"} {
			succeed(t, "loop.txt - --policies lru,belady --sizes "+sizes+" --plot "+name)
			image, err := os.ReadFile(name)
			must(t, err)
			expectIn(t, string(image), parts...)
		}
	}
}

func TestProgressIsDrawnAndErased(t *testing.T) {
	var screen bytes.Buffer
	p := &progress{terminal: &screen, trace: "big"}
	p.draw(500, 0)
	p.nextDraw = time.Time{}
	p.draw(500, 1000)
	p.erase()
	expectIn(t, screen.String(), "Reading big: 500 requests", "Simulating big  50%")
	if !strings.HasSuffix(screen.String(), eraseLine) {
		t.Errorf("%q is left on the screen", screen.String())
	}
}

func TestErrors(t *testing.T) {
	inFolderWithTrace(t)
	write(t, "empty.txt", "")
	write(t, "bad.txt", loop()+"oops\n")
	for _, test := range []struct {
		line    string
		status  int
		message string
	}{
		{"", exitUsage, "TRACE is missing"},
		{"- -", exitUsage, "only once"},
		{"- --nonsense", exitUsage, "--nonsense"},
		{"- --format nonsense", exitUsage, "choose from"},
		{"- --column 0", exitUsage, "--column 0"},
		{"- --unit pages", exitUsage, "choose from bytes, sectors, blocks"},
		{"- --device=", exitUsage, "--device is empty"},
		{"- --device 1", exitFailed, "names no devices"},
		{"- --fanout 0", exitUsage, "--fanout 0"},
		{"- --policies mru", exitUsage, `unknown policy "mru"`},
		{"- --policies=", exitUsage, "one policy"},
		{"- --sizes 1.5", exitUsage, `"1.5" is neither`},
		{"- --sizes 0", exitUsage, `"0" is neither`},
		{"- --sizes NaN", exitUsage, "neither"},
		{"- --sizes 1e30", exitUsage, "neither"},
		{"- --sizes 9", exitUsage, "too small for clock2q+, which needs 10"},
		{"- --window 101", exitUsage, "--window"},
		{"- --hand-limit -1", exitUsage, "--hand-limit"},
		{"- --window 10 --policies lru", exitUsage, "not among the policies"},
		{"- --moves --policies lru", exitUsage, "need clock2q+"},
		{"- --dirty-age 1s", exitUsage, "need --dirty"},
		{"- --dirty --dirty-low 30", exitUsage, "not below the high watermark"},
		{"- --json --csv", exitUsage, "exclude"},
		{"- --plot loop.txt", exitUsage, "must end in"},
		{"- --plot missing/a.svg", exitFailed, "--plot"},
		{"- --sizes 0.001", exitFailed, "is 2 entries, and clock2q+ needs 10"},
		{"- --dirty", exitFailed, "needs a trace that has times"},
		{"loop.txt missing.txt", exitFailed, "missing.txt"},
		{".", exitFailed, "is a folder"},
		{"empty.txt", exitFailed, "empty.txt: "},
		{"bad.txt", exitFailed, "line 12001"},
	} {
		status, stdout, stderr := execute(test.line)
		if status != test.status || stdout != "" || strings.Count(stderr, "\n") != 1 || !strings.Contains(stderr, test.message) {
			t.Errorf("%s: status %d, stdout %q, stderr %q; want %d and %q", test.line, status, stdout, stderr, test.status, test.message)
		}
	}
}

func TestOwnTraceHasLeavesAndMayBeIncomplete(t *testing.T) {
	t.Chdir(t.TempDir())
	write(t, "leaves", "thinbd trace 1\n0 W 1\n1000000000 R 2\ndropped 7\n40000000000 R 1\n4000")
	status, stdout, stderr := execute("leaves --sizes 10 --dirty --policies clock2q+")
	if status != exitOK {
		t.Fatalf("status %d: %s", status, stderr)
	}
	expectIn(t, stdout, "3 requests, 2 distinct keys at fanout 1\n")
	expectIn(t, strings.Join(strings.Fields(stdout), " "), "hand skips clock2q+ dirty 10 1 0 0 0")
	expectIn(t, stderr, "lacks 7 accesses", "line 6")
}

func TestDevicesUnitsAndTextKeys(t *testing.T) {
	t.Chdir(t.TempDir())
	write(t, "disks", "1 0 100000 8 1\n2 1 100000 8 1\n3 1 100001 8 1\n")
	write(t, "offsets", "time,offset\n1,0\n2,4096\n3,102400\n")
	write(t, "names", "0,q:a:1b,10,120,3,get,0\n0,q:a:1c,10,120,3,get,0\n")
	write(t, "lost", "Timestamp,Response,IOType,LUN,Offset,Size\n1.5,,,0,0,512\n2.5,0.1,R,0,0,512\n")
	for line, want := range map[string]string{
		"disks":                "3 requests, 2 distinct keys at fanout 200\n",
		"disks --device 1":     "2 requests, 1 distinct keys at fanout 200\n",
		"offsets --unit Bytes": "3 requests, 2 distinct keys at fanout 200\n",
		"names":                "2 requests, 2 distinct keys at fanout 1\n",
		"names --fanout 50":    "the fanout is 1 and not 50",
		"lost":                 "left out 1 requests",
	} {
		status, stdout, stderr := execute(line)
		if status != exitOK {
			t.Errorf("%s: status %d: %s", line, status, stderr)
		}
		expectIn(t, stdout+stderr, want)
	}
}

func TestHelpHasAnExample(t *testing.T) {
	if status, stdout, _ := execute("--help"); status != exitOK || !strings.Contains(stdout, "Examples:\n  thinbd-sim ") {
		t.Errorf("status %d\n%s", status, stdout)
	}
}
