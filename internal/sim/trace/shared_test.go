package trace_test

import (
	"testing"
	"time"

	"github.com/thinbd/thinbd/internal/sim/trace"
	"github.com/thinbd/thinbd/internal/testing/race"
	"github.com/thinbd/thinbd/internal/testing/shareddata"
)

func timed(format string) trace.Info {
	return trace.Info{Format: format, HasTimes: true, HasWrites: true}
}

func TestSharedTraces(t *testing.T) {
	for _, c := range []struct {
		name     string
		info     trace.Info
		requests int
		last     trace.Request
	}{
		{"cloudPhysicsIO.csv.zst", timed("cloudphysics"), 113872, trace.Request{Key: 42936150, Time: 2 * time.Hour, Write: true}},
		{"P3.lis.zst", trace.Info{Format: "arc"}, 238578, trace.Request{Key: 4201916}},
		{"P6.lis.zst", trace.Info{Format: "arc"}, 519711, trace.Request{Key: 3181471}},
		{"DTRS100M.trace.zst", timed("ssdsim"), 127043, trace.Request{Key: 295481832, Time: 29999951600000}},
	} {
		if race.Enabled && c.name != "DTRS100M.trace.zst" {
			continue // A reader has one goroutine, and the detector makes it very slow.
		}
		requests, info := shareddata.Read(t, shareddata.Path(t, c.name))
		if last := requests[len(requests)-1]; info != c.info || len(requests) != c.requests || last != c.last {
			t.Errorf("got %+v and %d requests, the last %+v; want %+v", info, len(requests), last, c)
		}
	}
}

func TestCloudPhysicsFormsAgree(t *testing.T) {
	want, _ := shareddata.Read(t, shareddata.Path(t, "cloudPhysicsIO.csv.zst"))
	for form, wantInfo := range map[string]trace.Info{
		"vscsi":             timed("vscsi"),
		"oracleGeneral.bin": {Format: "oracle", HasTimes: true},
		"txt":               {Format: "keys"},
	} {
		requests, info := shareddata.Read(t, shareddata.Path(t, "cloudPhysicsIO."+form+".zst"))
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
