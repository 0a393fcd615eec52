package test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/thinbd/thinbd/internal/testing/seed"
)

var soakFlag = flag.Duration("soak", 0, "run the soak with 32 clones for this long, and not briefly with a few")

// gauges is what must stay level in a soak.
type gauges struct{ resident, descriptors, host int64 }

func (s *server) gauges() gauges {
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.cmd.Process.Pid))
	must(s.t, err)
	return gauges{s.resident(), int64(len(open)), hostBytes(s.t, s.disk)}
}

func medianGauges(all []gauges) gauges {
	median := func(of func(gauges) int64) int64 {
		var values []int64
		for _, g := range all {
			values = append(values, of(g))
		}
		slices.Sort(values)
		return values[len(values)/2]
	}
	return gauges{
		median(func(g gauges) int64 { return g.resident }), median(func(g gauges) int64 { return g.descriptors }), median(func(g gauges) int64 { return g.host }),
	}
}

// Each clone is written and verified by fio, and is snapshotted, sent, rolled back and
// deleted, while both caches are resized. The server is killed again and again in the
// first half. One server lasts the second half, so that a leak has time to show.
func TestSoak(t *testing.T) {
	slow(t)
	t.Parallel()
	needTools(t, "fio")
	length, clones, killEvery := 12*time.Second, 3, 2
	if *soakFlag > 0 {
		length, clones, killEvery = *soakFlag, 32, 20
	}
	base := seed.Pick(t)
	s := serve(t, shortPath(t), "--size", fmt.Sprint(soakSlices*soakSlice), "--cache", "1M", "--data-cache", "8M", "--log-level", "warn")
	k := newSoak(t, s)
	idle := s.gauges()
	golden := k.newClone("default", base)
	for slice := range soakSlices - 1 { // the last stays a hole
		must(t, golden.write(slice))
	}
	must(t, k.change("snapshot", `{"names": ["default@golden"]}`))

	ctx, stop := context.WithTimeout(t.Context(), length)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop()
	all := make([]*soakClone, clones)
	for i := range all {
		all[i] = k.newClone(fmt.Sprint("c", i), base+1+uint64(i))
		workers.Go(func() {
			if err := all[i].live(ctx, golden.holds); err != nil {
				t.Errorf("%s: %v", all[i].name, err)
				stop()
			}
		})
	}

	var samples []gauges
	r := rand.New(rand.NewPCG(base, 1))
	for start, second := time.Now(), 1; ctx.Err() == nil; second++ {
		time.Sleep(time.Second/2 + time.Duration(r.Int64N(int64(time.Second))))
		if samples = append(samples, s.gauges()); second%killEvery == 0 && time.Since(start) < length/2 {
			k.kill()
		}
		route, size := []string{"cache", "data-cache"}[r.IntN(2)], 256*kib<<r.IntN(7)
		must(t, k.call(http.MethodPut, route, fmt.Sprintf(`{"size_bytes": %d}`, size)))
	}
	if workers.Wait(); t.Failed() {
		return
	}
	waitFor(t, "the descriptors to be closed", func() bool { return s.gauges().descriptors <= idle.descriptors })

	// The first eighth of the second half lets the last server warm up.
	n := len(samples)
	early, late := medianGauges(samples[n*9/16:n*3/4+1]), medianGauges(samples[n*13/16:])
	t.Logf("%d kills, and %v; medians in the third quarter %+v, and at the end %+v", k.kills.Load()/2, k.counts, early, late)
	if *soakFlag > 0 && (late.resident > early.resident*5/4 || late.descriptors > early.descriptors*5/4 || late.host > early.host*5/4) {
		t.Error("memory, descriptors or host space have grown by more than a quarter")
	}

	k.kill()
	for _, c := range append(all, golden) {
		must(t, c.verifyAll(c.name, c.holds))
	}
	s.stop()
	inspect(t, s.disk)
	for _, c := range append(all, golden) {
		thinbd(t, "delete", s.disk, c.name, "--with-snapshots")
	}
	if info, left := inspect(t, s.disk), hostBytes(t, s.disk); info.DataBytes != 0 || left > idle.host+8*mib {
		t.Errorf("with no disk left, the volume has %d bytes of data and takes %d, after %d at the start", info.DataBytes, left, idle.host)
	}
}

func TestTheSoakFindsWrongData(t *testing.T) {
	slow(t)
	t.Parallel()
	needTools(t, "fio")
	s := serve(t, shortPath(t), "--size", fmt.Sprint(soakSlices*soakSlice))
	c := newSoak(t, s).newClone("default", seed.Pick(t))
	must(t, c.write(1))
	for slice := range 2 { // a hole, and a pattern
		must(t, c.verify(c.name, c.holds, slice))
		qemuIO(t, s.uri, fmt.Sprintf("write -P 7 %d 2", int64(slice)*soakSlice+mib+99))
		if err := c.verify(c.name, c.holds, slice); !errors.Is(err, errWrongData) {
			t.Errorf("with two wrong bytes in slice %d: %v", slice, err)
		}
	}
}
