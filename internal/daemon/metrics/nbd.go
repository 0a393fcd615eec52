package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/thinbd/thinbd/nbd"
)

func (out scrape) nbd(s nbd.Stats) {
	out.gauge("nbd_connections", "Connections of NBD clients that are past the handshake.", float64(len(s.Clients)))
	out.gauge("nbd_waiting_writes", "Writes that wait for space under --full-wait.", float64(s.WaitingWrites))
	for _, c := range s.Commands {
		command := label{"command", strings.ToLower(c.Name)}
		out.counter("nbd_requests_total", "Requests answered, with or without an error.", c.Requests, command)
		out.counter("nbd_request_bytes_total", "Bytes of the disk covered by requests that succeeded.", c.Bytes, command)
		out.counters("nbd_request_errors_total", "Requests that failed.", "error", c.Errors, command)

		buckets := make(map[float64]uint64, len(c.Within))
		for bound, n := range c.Within {
			// Unlike Duration.Seconds, this gives the float that prints shortest.
			buckets[float64(bound)/1e9] = n
		}
		latency := describe("nbd_request_duration_seconds", "Time from a request's arrival until its reply is sent.", command)
		out <- prometheus.MustNewConstHistogram(latency, c.Requests, c.Seconds, buckets)
	}
}
