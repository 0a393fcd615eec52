// Package metrics shows a server to Prometheus. Each scrape takes one snapshot
// of the volume and one of the NBD server, so requests pay nothing for it.
//
// Dashboards and alerts rely on the names and labels, which docs/control.md lists.
package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/daemon/advice"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/recorder"
	"github.com/thinbd/thinbd/nbd"
	"github.com/thinbd/thinbd/volume"
)

// maxScrapes bounds the scrapes under way, since the TCP port lets anyone ask for one.
const maxScrapes = 8

// Sources is where the figures come from.
type Sources struct {
	Volume     func() volume.Stats
	NBD        func() nbd.Stats
	Advice     func(mapPages int64) advice.Advice
	DataAdvice func(dataBlocks int64) advice.Advice // nil if there is no data cache
	Trace      func() recorder.Stats                // nil if there is no recording
	LogDropped func() uint64
	Version    string
}

// Handler serves the metrics of s, the process and the Go runtime.
func Handler(s Sources) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{s}, collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes})
}

type collector struct{ Sources }

// Describe learns the metrics from a scrape. The points of the advice come and
// go, which only a pedantic registry would mind.
func (c collector) Describe(ch chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, ch) }

func (c collector) Collect(ch chan<- prometheus.Metric) {
	out, s, server := scrape(ch), c.Volume(), c.NBD()
	out.gauge("build_info", "Always 1, with the version as a label.", 1, label{"version", c.Version})
	out.health(control.Diagnose(s, server))
	out.nbd(server)
	out.volume(s)
	out.cache(s)
	out.writeBack(s)
	out.resize(s)
	out.advice("cache", c.Advice(s.AllTreePages))
	out.dataCache(s)
	var dataAdvice advice.Advice
	if c.DataAdvice != nil {
		dataAdvice = c.DataAdvice(s.DataBytes / backing.BlockSize)
	}
	out.advice("data_cache", dataAdvice)
	if c.Trace != nil {
		out.trace(c.Trace())
	}
	out.counter("log_dropped_lines_total", "Lines of the server's log that were dropped because its reader was too slow.", c.LogDropped())
}

// scrape receives the samples of one scrape.
type scrape chan<- prometheus.Metric

type label struct{ name, value string }

func (out scrape) gauge(name, help string, value float64, labels ...label) {
	out <- prometheus.MustNewConstMetric(describe(name, help, labels...), prometheus.GaugeValue, value)
}

func (out scrape) counter(name, help string, value uint64, labels ...label) {
	out <- prometheus.MustNewConstMetric(describe(name, help, labels...), prometheus.CounterValue, float64(value))
}

// counters sends a counter for each value of one label.
func (out scrape) counters(name, help, labelName string, values map[string]uint64, others ...label) {
	for labelValue, value := range values {
		out.counter(name, help, value, append([]label{{labelName, labelValue}}, others...)...)
	}
}

func describe(name, help string, labels ...label) *prometheus.Desc {
	byName := make(prometheus.Labels, len(labels))
	for _, l := range labels {
		byName[l.name] = l.value
	}
	return prometheus.NewDesc("thinbd_"+name, help, nil, byName)
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
