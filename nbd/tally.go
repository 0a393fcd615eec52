package nbd

import (
	"math/bits"
	"slices"
	"time"
)

// The bounds of the latency buckets double, from 16 µs to about 17 s.
const (
	firstLatencyBound = 16 * time.Microsecond
	latencyBounds     = 21
)

var (
	talliedCommands = [...]command{cmdRead, cmdWrite, cmdFlush, cmdTrim, cmdWriteZeroes, cmdBlockStatus}
	talliedErrors   = [...]status{statusPerm, statusIO, statusInvalid, statusNoSpace, statusNotSupported}
)

// tally counts requests in the order of talliedCommands, with unknown commands
// last. Each connection has its own, under a lock that its sender holds anyway.
type tally [len(talliedCommands) + 1]commandTally

type commandTally struct {
	bytes   uint64
	waited  float64 // nanoseconds; at a high queue depth, an int64 would overflow in weeks
	buckets [latencyBounds + 1]uint64
	errors  [len(talliedErrors)]uint64
}

func (t *tally) of(cmd command) *commandTally {
	if i := slices.Index(talliedCommands[:], cmd); i >= 0 {
		return &t[i]
	}
	return &t[len(talliedCommands)]
}

// count leaves out the requests that get no reply, which would otherwise look
// like errors of the disk.
func (t *tally) count(batch []*request, now time.Duration) {
	for _, r := range batch {
		c := t.of(r.cmd)
		switch {
		case r.partial:
			continue
		case r.err == nil:
			if r.cmd != cmdFlush {
				c.bytes += uint64(r.length)
			}
		case unanswered(r.err):
			continue
		default:
			c.countError(r.err)
		}
		latency := now - r.arrived
		c.waited += float64(latency)
		c.buckets[latencyBucket(latency)]++
	}
}

func (t *commandTally) countError(err error) {
	if i := slices.Index(talliedErrors[:], statusOf(err)); i >= 0 {
		t.errors[i]++
	}
}

func latencyBucket(d time.Duration) int {
	return min(bits.Len64(uint64(max(d-1, 0)/firstLatencyBound)), latencyBounds)
}

func (t *tally) add(other *tally) {
	for i := range t {
		to, from := &t[i], &other[i]
		to.bytes += from.bytes
		to.waited += from.waited
		for j, n := range from.buckets {
			to.buckets[j] += n
		}
		for j, n := range from.errors {
			to.errors[j] += n
		}
	}
}
