package control

import (
	"encoding/json"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/thinbd/thinbd/nbd"
	"github.com/thinbd/thinbd/volume"
)

// loadedServer has the counts of a server and its volume.
type loadedServer struct {
	fakeVolume

	mu                  sync.Mutex
	hits, misses, asked uint64
}

// serve counts reads that hit in 1 ms, and writes that miss in 4 ms.
func (s *loadedServer) serve(reads, writes uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hits += reads
	s.misses += writes
}

func (s *loadedServer) nbd() nbd.Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	const ms = time.Millisecond
	return nbd.Stats{Commands: []nbd.CommandStats{
		{Name: "READ", Requests: s.hits, Seconds: float64(s.hits) / 1000, Within: map[time.Duration]uint64{ms: s.hits, 4 * ms: s.hits}},
		{Name: "WRITE", Requests: s.misses, Seconds: float64(s.misses) / 250, Within: map[time.Duration]uint64{ms: 0, 4 * ms: s.misses}},
	}}
}

func (s *loadedServer) Stats() (v volume.Stats) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.asked++
	v.Cache.Hits[volume.LeafPages], v.Cache.Misses[volume.LeafPages] = s.hits, s.misses
	return v
}

func TestRecentFiguresFollowTheLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := new(loadedServer)
		api := &API{Volume: s, NBD: s.nbd}
		defer api.StartSampling()()
		after := func(seconds int, reads, writes uint64, want string) {
			t.Helper()
			for range seconds {
				s.serve(reads, writes)
				time.Sleep(time.Second)
				synctest.Wait()
			}
			if got, err := json.Marshal(api.status().Recent); err != nil || string(got) != want {
				t.Errorf("got %s (%v)\nwant %s", got, err, want)
			}
		}
		after(2, 0, 500, `{"seconds":2,"requests":1000,"iops":500,"read_iops":0,"write_iops":500,`+
			`"latency_mean_seconds":0.004,"latency_p99_seconds":0.004,"hits":0,"misses":1000,"hit_ratio":0}`)
		after(30, 750, 250, `{"seconds":10,"requests":10000,"iops":1000,"read_iops":750,"write_iops":250,`+
			`"latency_mean_seconds":0.00175,"latency_p99_seconds":0.004,"hits":7500,"misses":2500,"hit_ratio":0.75}`)
		after(10, 100, 0, `{"seconds":10,"requests":1000,"iops":100,"read_iops":100,"write_iops":0,`+
			`"latency_mean_seconds":0.001,"latency_p99_seconds":0.001,"hits":1000,"misses":0,"hit_ratio":1}`)
		after(10, 0, 0, `{"seconds":10,"requests":0,"iops":0,"read_iops":0,"write_iops":0,`+
			`"latency_mean_seconds":null,"latency_p99_seconds":null,"hits":0,"misses":0,"hit_ratio":null}`)
	})
}

func TestSamplingLeavesAnIdleVolumeAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := new(loadedServer)
		stop := (&API{Volume: s, NBD: s.nbd}).StartSampling()
		s.serve(1, 1)
		time.Sleep(time.Hour)
		stop()
		if s.asked != 2 {
			t.Errorf("the volume was asked %d times; want once at the start and once after the requests", s.asked)
		}
	})
}
