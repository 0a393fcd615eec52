package shareddata

import (
	"errors"
	"io"
	"os"
	"testing"

	"github.com/thinbd/thinbd/internal/sim/trace"
)

// Read returns all of the trace at path.
func Read(tb testing.TB, path string) (requests []trace.Request, info trace.Info) {
	tb.Helper()
	file, err := os.Open(path)
	if err != nil {
		tb.Fatal(err)
	}
	defer file.Close()
	reader, err := trace.NewReader(file, trace.Options{})
	if err != nil {
		tb.Fatalf("%s: %v", path, err)
	}
	defer reader.Close()
	for {
		request, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return requests, reader.Info()
		} else if err != nil {
			tb.Fatalf("%s: %v", path, err)
		}
		requests = append(requests, request)
	}
}

// Keys returns the key of each request in the trace at path.
func Keys(tb testing.TB, path string) (keys []uint64) {
	tb.Helper()
	requests, _ := Read(tb, path)
	for _, r := range requests {
		keys = append(keys, r.Key)
	}
	return keys
}
