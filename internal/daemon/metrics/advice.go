package metrics

import (
	"strconv"

	"github.com/thinbd/thinbd/internal/daemon/advice"
	"github.com/thinbd/thinbd/internal/daemon/recorder"
)

// advice sends the advice on one of the two caches, whose metrics start with prefix.
func (out scrape) advice(prefix string, a advice.Advice) {
	for _, p := range a.Curve {
		if p.Settled {
			out.gauge(prefix+"_advice_miss_ratio", "Predicted miss ratio with a cache of this size.",
				p.MissRatio, label{"size_bytes", strconv.FormatInt(p.SizeBytes, 10)})
		}
	}
	out.gauge(prefix+"_advice_recommended_bytes", "The smallest size worth having, or 0 until enough has been seen.", float64(a.RecommendedBytes))
	out.counter(prefix+"_advice_skipped_total", "Accesses that there was no time to simulate.", a.Skipped)
}

func (out scrape) trace(s recorder.Stats) {
	out.counter("trace_recorded_total", "Leaf accesses written to the trace.", s.Recorded)
	out.counter("trace_dropped_total", "Leaf accesses that the trace lacks.", s.Dropped)
}
