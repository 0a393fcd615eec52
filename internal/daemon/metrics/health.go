package metrics

import "github.com/thinbd/thinbd/internal/daemon/control"

var healthValues = map[control.Health]float64{control.Healthy: 0, control.Degraded: 1, control.Failed: 2}

func (out scrape) health(p control.Problems) {
	out.gauge("volume_health", "The health that status shows: 0 for ok, 1 for degraded, 2 for failed.", healthValues[p.Health()])
	for _, cause := range control.Causes {
		out.gauge("volume_problem", "1 while status shows a problem with this cause.", oneIf(p.Has(cause)), label{"cause", string(cause)})
	}
}
