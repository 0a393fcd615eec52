package shareddata

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"testing"
)

// Row is the miss ratio that libCacheSim finds for one policy, trace and size.
type Row struct {
	Trace     string // its name, for Path
	Fanout    uint64
	Requests  uint64
	Footprint int
	Fraction  float64 // of the footprint, which comes to Entries
	Entries   int
	Policy    string
	MissRatio float64
}

// Reference returns the rows of reference.tsv, which lies with the traces.
func Reference(tb testing.TB) (rows []Row) {
	tb.Helper()
	text, err := os.ReadFile(locate(tb, "reference.tsv"))
	if errors.Is(err, fs.ErrNotExist) {
		tb.Skipf("needs reference.tsv in the folder that %s names (see docs/traces.md)", variable)
	} else if err != nil {
		tb.Fatal(err)
	}
	_, body, _ := strings.Cut(string(text), "\n")
	for line := range strings.Lines(body) {
		var r Row
		if _, err := fmt.Sscan(line, &r.Trace, &r.Fanout, &r.Requests, &r.Footprint, &r.Fraction, &r.Entries, &r.Policy, &r.MissRatio); err != nil {
			tb.Fatalf("%q: %v", line, err)
		}
		rows = append(rows, r)
	}
	return rows
}
