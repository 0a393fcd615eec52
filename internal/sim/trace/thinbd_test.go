package trace

import (
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"testing"
)

var written = []Request{{Key: 12}, {Key: 345, Time: 1500, Write: true}, {Key: math.MaxUint64, Time: math.MaxInt64}}

const writtenText = "thinbd trace 1\n0 R 12\ndropped 40\n1500 W 345\n9223372036854775807 R 18446744073709551615\n"

func TestWriter(t *testing.T) {
	var text strings.Builder
	w := NewWriter(&text)
	if err := w.Write(Request{Time: -1}); err == nil {
		t.Error("wrote a negative time")
	}
	err := errors.Join(w.Write(written[0]), w.Dropped(40), w.Write(written[1]), w.Dropped(0), w.Write(written[2]), w.Flush())
	if err != nil || text.String() != writtenText {
		t.Errorf("wrote %q, error %v", text.String(), err)
	}
}

func TestWriterKeepsItsError(t *testing.T) {
	r, dst := io.Pipe()
	r.Close()
	w := NewWriter(dst)
	for _, err := range []error{w.Flush(), w.Write(Request{}), w.Dropped(1)} {
		if !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("got error %v", err)
		}
	}
}

func TestWriterDoesNotAllocate(t *testing.T) {
	w := NewWriter(io.Discard)
	allocs := testing.AllocsPerRun(10000, func() {
		if err := w.Write(written[2]); err != nil {
			t.Fatal(err)
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations a request", allocs)
	}
}

func TestKilledAtAnyByte(t *testing.T) {
	for size := len(thinbdHeader) + 1; size <= len(writtenText); size++ {
		text := writtenText[:size]
		whole := text[:strings.LastIndexByte(text, '\n')+1]
		want := written[:strings.Count(whole, " R ")+strings.Count(whole, " W ")]
		var wantErr error
		if text != whole {
			wantErr = ErrCutShort
		}
		requests, info, err := readAll(strings.NewReader(text), Options{})
		if !errors.Is(err, wantErr) || !slices.Equal(requests, want) || info.Dropped != 40*uint64(strings.Count(whole, "dropped")) {
			t.Errorf("%q: got %v, %d dropped, error %v", text, requests, info.Dropped, err)
		}
	}
}
