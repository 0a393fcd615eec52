package trace

import (
	"os"
	"testing"
	"time"

	"github.com/thinbd/thinbd/internal/testing/race"

	"github.com/thinbd/thinbd/internal/testing/shareddata"
)

func readShared(t *testing.T, name string) ([]Request, Info) {
	t.Helper()
	file, err := os.Open(shareddata.Path(t, "traces", name))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	requests, info, err := readAll(file, Options{})
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return requests, info
}

func TestSharedTraces(t *testing.T) {
	for _, c := range []struct {
		name     string
		info     Info
		requests int
		last     Request
	}{
		{"cloudPhysicsIO.csv.zst", timed("cloudphysics"), 113872, Request{42936150, 2 * time.Hour, true}},
		{"P3.lis.zst", Info{Format: "arc"}, 238578, Request{Key: 4201916}},
		{"P6.lis.zst", Info{Format: "arc"}, 519711, Request{Key: 3181471}},
		{"DTRS100M.trace.zst", timed("ssdsim"), 127043, Request{295481832, 29999951600000, false}},
	} {
		if race.Enabled && c.name != "DTRS100M.trace.zst" {
			continue // A reader has one goroutine, and the detector makes it very slow.
		}
		requests, info := readShared(t, c.name)
		if last := requests[len(requests)-1]; info != c.info || len(requests) != c.requests || last != c.last {
			t.Errorf("got %+v and %d requests, the last %+v; want %+v", info, len(requests), last, c)
		}
	}
}

func TestCloudPhysicsFormsAgree(t *testing.T) {
	want, _ := readShared(t, "cloudPhysicsIO.csv.zst")
	for form, wantInfo := range map[string]Info{
		"vscsi":             timed("vscsi"),
		"oracleGeneral.bin": {Format: "oracle", HasTimes: true},
		"txt":               {Format: "keys"},
	} {
		requests, info := readShared(t, "cloudPhysicsIO."+form+".zst")
		if info != wantInfo || len(requests) != len(want) {
			t.Fatalf("%s: got %+v and %d requests", form, info, len(requests))
		}
		for i, r := range requests {
			w := want[i]
			if r.Key != w.Key || info.HasWrites && r.Write != w.Write || info.HasTimes && (r.Time-w.Time).Abs() > time.Second {
				t.Fatalf("%s: request %d is %+v, and %+v in the CSV", form, i+1, r, w)
			}
		}
	}
}
