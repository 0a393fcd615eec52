package metrics

import (
	"strconv"

	"github.com/thinbd/thinbd/internal/daemon/advice"
	"github.com/thinbd/thinbd/internal/daemon/recorder"
)

func (out scrape) advice(a advice.Advice) {
	for _, p := range a.Curve {
		if p.Settled {
			out.gauge("cache_advice_miss_ratio", "Predicted miss ratio of leaf pages with a cache of this size.",
				p.MissRatio, label{"size_bytes", strconv.FormatInt(p.SizeBytes, 10)})
		}
	}
	out.gauge("cache_advice_recommended_bytes", "The smallest size worth having, or 0 until enough has been seen.", float64(a.RecommendedBytes))
	out.counter("cache_advice_skipped_total", "Leaf accesses that there was no time to simulate.", a.Skipped)
}

func (out scrape) trace(s recorder.Stats) {
	out.counter("trace_recorded_total", "Leaf accesses written to the trace.", s.Recorded)
	out.counter("trace_dropped_total", "Leaf accesses that the trace lacks.", s.Dropped)
}
