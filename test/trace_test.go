package test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/shareddata"
)

type traceState struct {
	Recorded, Dropped int64
	Error             string
}

// awaitTrace waits until the trace accounts for every access that the cache has counted.
func awaitTrace(t *testing.T, s *server) (state traceState) {
	t.Helper()
	waitFor(t, "the trace to catch up", func() bool {
		got := runJSON[struct {
			Cache cacheState
			Trace traceState
		}](t, thinbdPath(t), "status", s.disk, "--json")
		state = got.Trace
		return state.Recorded+state.Dropped == got.Cache.Hits+got.Cache.Misses
	})
	return state
}

func TestATraceHasWhatTheCacheCounted(t *testing.T) {
	path := filepath.Join(t.TempDir(), "leaves.trace")
	s := serve(t, newPath(t), "--size", "1G", "--trace", path, "--log-format", "json")
	fio(t, s.uri, "--rw=randrw", "--bs=4k", "--size=16m", "--iodepth=16")
	state := awaitTrace(t, s)
	s.stop()
	if n := len(shareddata.Keys(t, path)); n < 4000 || int64(n) != state.Recorded {
		t.Errorf("the file has %d accesses, and status said %+v", n, state)
	}
	if want := fmt.Sprintf(`"recorded":%d,"dropped":0`, state.Recorded); !strings.Contains(s.log(), want) {
		t.Errorf("the log lacks %s", want)
	}
}

func TestATraceOnAFullDiskHarmsNoRequest(t *testing.T) {
	s := serve(t, newPath(t), "--size", "1G", "--trace", "/dev/full")
	fio(t, s.uri, "--rw=randwrite", "--bs=4k", "--size=4m", "--verify=crc32c")
	if state := awaitTrace(t, s); state.Recorded != 0 || !strings.Contains(state.Error, "no space") {
		t.Errorf("%+v", state)
	}
	s.stop()
}

func TestATraceReplacesNothing(t *testing.T) {
	disk, link, fresh, socket := newPath(t), newPath(t), newPath(t), socketPath(t)
	thinbd(t, "create", disk, "--size", "1G")
	must(t, os.Link(disk, link))
	refused(t, disk, 2, "the volume itself", "serve", disk, "--unix", socket, "--trace", disk)
	refused(t, disk, 1, "exists", "serve", disk, "--unix", socket, "--trace", link)
	failsWith(t, 2, "needs a path", "serve", disk, "--unix", socket, "--trace", "")

	failsWith(t, 2, "the volume itself", "serve", fresh, "--size", "1G", "--unix", socket, "--trace", fresh)
	failsWith(t, 1, "exists", "serve", fresh, "--size", "1G", "--unix", socket, "--trace", disk)
	failsWith(t, 1, "--size says", "serve", disk, "--size", "2G", "--unix", socket, "--trace", fresh)
	if _, err := os.Lstat(fresh); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a failed start left a file behind: %v", err)
	}
}
