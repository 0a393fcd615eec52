package control

import (
	"maps"
	"slices"
	"time"

	"github.com/thinbd/thinbd/nbd"
	"github.com/thinbd/thinbd/volume"
)

// Recent describes the load of the last few seconds. A figure that has nothing
// to rest on is nil.
type Recent struct {
	Seconds   float64 `json:"seconds"` // the length of the period, which ends now
	Requests  uint64  `json:"requests"`
	IOPS      float64 `json:"iops"` // of all commands
	ReadIOPS  float64 `json:"read_iops"`
	WriteIOPS float64 `json:"write_iops"`

	LatencyMean *float64 `json:"latency_mean_seconds"`
	// LatencyP99 is the first bound of the server's histogram that 99% of the
	// requests were within, or nil if there is none.
	LatencyP99 *float64 `json:"latency_p99_seconds"`

	Hits     uint64   `json:"hits"`
	Misses   uint64   `json:"misses"`
	HitRatio *float64 `json:"hit_ratio"`
}

// sample has a server's counts, from its start until an instant.
type sample struct {
	at time.Time

	requests, reads, writes uint64
	seconds                 float64                  // the sum of all latencies
	within                  map[time.Duration]uint64 // how many requests took at most this long

	hits, misses uint64 // of leaves
}

// newSample leaves out the lookups, which the volume counts.
func newSample(at time.Time, server nbd.Stats) sample {
	s := sample{at: at, within: make(map[time.Duration]uint64)}
	for _, c := range server.Commands {
		s.requests += c.Requests
		s.seconds += c.Seconds
		for bound, n := range c.Within {
			s.within[bound] += n
		}
		switch c.Name {
		case "READ":
			s.reads = c.Requests
		case "WRITE":
			s.writes = c.Requests
		}
	}
	return s
}

func (s sample) withLookups(v volume.Stats) sample {
	s.hits, s.misses = v.Cache.Hits[volume.LeafPages], v.Cache.Misses[volume.LeafPages]
	return s
}

// since describes the time from an earlier sample to s.
func (s sample) since(old sample) Recent {
	r := Recent{Seconds: max(s.at.Sub(old.at), time.Millisecond).Seconds(), Requests: s.requests - old.requests}
	if r.Requests == 0 {
		return r
	}
	r.IOPS = float64(r.Requests) / r.Seconds
	r.ReadIOPS = float64(s.reads-old.reads) / r.Seconds
	r.WriteIOPS = float64(s.writes-old.writes) / r.Seconds

	r.LatencyMean = new((s.seconds - old.seconds) / float64(r.Requests))
	for _, bound := range slices.Sorted(maps.Keys(s.within)) {
		if 100*(s.within[bound]-old.within[bound]) >= 99*r.Requests {
			r.LatencyP99 = new(float64(bound) / 1e9) // unlike Duration.Seconds, the float that prints shortest
			break
		}
	}

	r.Hits, r.Misses = s.hits-old.hits, s.misses-old.misses
	if lookups := r.Hits + r.Misses; lookups > 0 {
		r.HitRatio = new(float64(r.Hits) / float64(lookups))
	}
	return r
}
