package test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/shareddata"
)

type cacheAdvice struct {
	Curve []struct {
		SizeBytes int64   `json:"size_bytes"`
		MissRatio float64 `json:"miss_ratio"`
	} `json:"curve"`
	RecommendedBytes int64 `json:"recommended_bytes"`
}

func TestAdviceEndsInACommandThatWorks(t *testing.T) {
	slow(t)
	disk, from := fragmentedVolume(t, gib, 300*kib)
	short := shortPath(t)
	must(t, os.Rename(disk, short))
	s := serve(t, short, "--cache", "256K")
	advise := func() cacheAdvice {
		return runJSON[cacheAdvice](t, thinbdPath(t), "cache", "advise", s.disk, "--json")
	}
	if out := run(t, thinbdPath(t), "cache", "advise", s.disk); !strings.Contains(out, "too little") || advise().RecommendedBytes != 0 {
		t.Errorf("before any load:\n%s", out)
	}

	fio(t, s.uri, "--rw=randread", "--bs=4k", fmt.Sprint("--offset=", from), "--io_size=160m", "--norandommap", "--iodepth=16")
	a := advise()
	if len(a.Curve) < 4 || a.Curve[0].MissRatio < 0.1 || a.Curve[1].MissRatio != 0 ||
		a.RecommendedBytes != a.Curve[1].SizeBytes || a.RecommendedBytes > 512*kib {
		t.Fatalf("on a map of %d pages: %+v", status(t, s.disk).TreePages, a)
	}
	s.expectMetrics(`thinbd_cache_advice_miss_ratio{size_bytes="524288"} 0`)

	out := run(t, thinbdPath(t), "cache", "advise", s.disk)
	thinbd(t, strings.Fields(regexp.MustCompile(`cache resize .*`).FindString(out))...)
	if out := run(t, thinbdPath(t), "cache", "advise", s.disk); !strings.Contains(out, fmt.Sprint(a.RecommendedBytes/kib, " KiB, which the cache has")) {
		t.Errorf("after following the advice:\n%s", out)
	}
}

func TestAdviceForASmallMapJustHoldsIt(t *testing.T) {
	slow(t)
	disk, from := fragmentedVolume(t, 4*gib, 2800*kib)
	s := serve(t, disk)
	readAll := func() (misses int64) {
		before := status(t, disk).Cache.Misses
		fio(t, s.uri, "--rw=randread", "--bs=4k", fmt.Sprint("--offset=", from), "--io_size=100m", "--norandommap", "--iodepth=16")
		return status(t, disk).Cache.Misses - before
	}
	readAll()
	mapBytes := status(t, disk).TreePages * blockSize
	size := runJSON[cacheAdvice](t, thinbdPath(t), "cache", "advise", disk, "--json").RecommendedBytes
	if size < mapBytes || size > mapBytes*4/3 {
		t.Fatalf("%d bytes are recommended for a map of %d", size, mapBytes)
	}
	s.expectMetrics(fmt.Sprintf("thinbd_cache_advice_miss_ratio{size_bytes=\"%d\"} 0\n", size),
		fmt.Sprintf("thinbd_cache_advice_recommended_bytes %g\n", float64(size)))

	s.resize(size)
	if misses := readAll(); misses != 0 {
		t.Errorf("%d misses after shrinking to the recommended size", misses)
	}
	s.resize(256 * kib)
	readAll()
	s.resize(size)
	readAll()
	if misses := readAll(); misses != 0 {
		t.Errorf("%d misses after growing to the recommended size, and filling it", misses)
	}
}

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
