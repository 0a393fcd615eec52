package metrics

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/thinbd/thinbd/internal/daemon/advice"
	"github.com/thinbd/thinbd/internal/daemon/recorder"
	"github.com/thinbd/thinbd/nbd"
	"github.com/thinbd/thinbd/volume"
)

// exposition scrapes snapshots in which no two figures are the same.
func exposition(t *testing.T) string {
	t.Helper()
	s := volume.Stats{
		Size: 101, MappedBytes: 102, UsedBytes: 103, Capacity: 104, HostBytes: 105, Checkpoints: 106, Syncs: 107,
		Extents: 108, TreePages: 2, DamagedReads: 109, CacheMax: 110, Err: io.ErrShortWrite,
		Disks: 111, Snapshots: 112, Deleting: 113, DataBytes: 114, FreedBytes: 115, AllTreePages: 3,
	}
	c, f, r := &s.Cache, &s.Flusher, &s.Resize
	c.Hits[volume.LeafPages], c.Misses[volume.LeafPages], c.Hits[volume.InteriorPages], c.Misses[volume.InteriorPages] = 11, 12, 13, 14
	c.WindowHits, c.SmallToMain, c.SmallToGhost, c.GhostToMain, c.HandSkips, c.HandPasses = 15, 16, 17, 18, 19, 20
	c.Dirty, c.OldestDirty, c.FlushWrites, c.EvictionWrites, c.ResizeWrites = 21, 1500*time.Millisecond, 22, 23, 24
	f.AgeWrites, f.WatermarkWrites, f.Throttles = 25, 26, 27
	r.From, r.Pages, r.Target, r.Resizing, r.Completed = 5, 4, 1, true, 28
	d := &s.DataCache
	d.Hits[volume.DataBlocks], d.Misses[volume.DataBlocks], d.SmallToMain, d.SmallToGhost, d.GhostToMain = 51, 52, 53, 54, 55
	s.DataCacheMax, s.DataResize.Pages, s.DataResize.Target, s.DataResize.Completed = 56, 6, 7, 57

	snapshots := 0
	handler := Handler(Sources{
		Version:    "v1",
		LogDropped: func() uint64 { return 48 },
		Volume:     func() volume.Stats { snapshots++; return s },
		Trace:      func() recorder.Stats { return recorder.Stats{Recorded: 41, Dropped: 42} },
		Advice: func(int64) advice.Advice {
			return advice.Advice{RecommendedBytes: 43, Skipped: 44, Curve: []advice.Point{
				{SizeBytes: 45, MissRatio: 0.5, Settled: true}, {SizeBytes: 46, MissRatio: 0.125, Settled: true}, {SizeBytes: 47},
			}}
		},
		DataAdvice: func(int64) advice.Advice {
			return advice.Advice{RecommendedBytes: 58, Skipped: 59, Curve: []advice.Point{{SizeBytes: 60, MissRatio: 0.25, Settled: true}, {SizeBytes: 61}}}
		},
		NBD: func() nbd.Stats {
			return nbd.Stats{WaitingWrites: 35, Clients: make([]nbd.Client, 3), Commands: []nbd.CommandStats{{
				Name: "READ", Requests: 33, Bytes: 34, Errors: map[string]uint64{"EIO": 31},
				Seconds: 2.5, Within: map[time.Duration]uint64{1048576 * time.Microsecond: 32},
			}}}
		},
	})
	snapshots = 0
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	if w.Code != http.StatusOK || snapshots != 1 {
		t.Fatalf("status %d after %d snapshots:\n%s", w.Code, snapshots, w.Body)
	}
	return w.Body.String()
}

func TestPromlint(t *testing.T) {
	problems, err := promlint.New(strings.NewReader(exposition(t))).Lint()
	if err != nil || len(problems) > 0 {
		t.Errorf("%v %v", err, problems)
	}
}

func TestEachFigureHasItsName(t *testing.T) {
	want, err := os.ReadFile("testdata/samples.txt")
	if err != nil {
		t.Fatal(err)
	}
	got := strings.Join(regexp.MustCompile(`(?m)^thinbd_.*\n`).FindAllString(exposition(t), -1), "")
	if got != string(want) {
		t.Errorf("the samples differ from testdata/samples.txt:\n%s", got)
	}
}

func TestScrapesAreLimited(t *testing.T) {
	var held atomic.Bool // not while the handler learns its metrics
	entered, release := make(chan struct{}, maxScrapes+1), make(chan struct{})
	handler := Handler(Sources{
		LogDropped: func() uint64 { return 0 },
		Volume:     func() volume.Stats { return volume.Stats{} },
		Advice:     func(int64) advice.Advice { return advice.Advice{} },
		NBD: func() nbd.Stats {
			if held.Load() {
				entered <- struct{}{}
				<-release
			}
			return nbd.Stats{}
		},
	})
	expect := func(want int) {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
		if w.Code != want {
			t.Errorf("status %d, want %d", w.Code, want)
		}
	}
	held.Store(true)
	var scrapes sync.WaitGroup
	for range maxScrapes {
		scrapes.Go(func() { expect(http.StatusOK) })
		<-entered
	}
	held.Store(false)
	expect(http.StatusServiceUnavailable)
	close(release)
	scrapes.Wait()
}

func TestTheManualListsExactlyTheseMetrics(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/control.md")
	if err != nil {
		t.Fatal(err)
	}
	names := func(pattern, text string) (all []string) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			all = append(all, match[1])
		}
		slices.Sort(all)
		return all
	}
	served, listed := names(`# TYPE (thinbd_\w+)`, exposition(t)), names("\\| `(thinbd_\\w+)", string(manual))
	if !slices.Equal(served, listed) {
		t.Errorf("served: %v\nlisted: %v", served, listed)
	}
}
