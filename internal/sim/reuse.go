package sim

import "math/bits"

// reuseMeter sorts the keys that leave Small by how many requests later they are
// next used, in buckets that grow fourfold.
type reuseMeter struct {
	nextUse  []uint32 // by request
	upcoming []uint32 // by key: its next request
	now      uint32
	buckets  []ReuseBucket
}

func newReuseMeter(c *census) *reuseMeter {
	m := &reuseMeter{nextUse: c.nextUse, upcoming: make([]uint32, c.ids.count)}
	for i := range reuseBucketOf(uint32(c.requests)) + 1 {
		m.buckets = append(m.buckets, ReuseBucket{Below: new(uint64(4) << (2 * i))})
	}
	m.buckets = append(m.buckets, ReuseBucket{})
	return m
}

func reuseBucketOf(distance uint32) int { return (bits.Len32(distance) - 1) / 2 }

// served follows each request.
func (m *reuseMeter) served(key keyID) {
	m.upcoming[key] = m.nextUse[m.now]
	m.now++
}

func (m *reuseMeter) leftSmall(key keyID, toMain bool) {
	b := &m.buckets[len(m.buckets)-1]
	// A next use lies in the past only if the trace has changed, which fails the run.
	if next := m.upcoming[key]; next != never && next > m.now {
		b = &m.buckets[reuseBucketOf(next-m.now)]
	}
	if toMain {
		b.ToMain++
	} else {
		b.ToGhost++
	}
}
