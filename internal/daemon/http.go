package daemon

import (
	"time"

	"github.com/thinbd/thinbd/internal/base/version"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/metrics"
	"github.com/thinbd/thinbd/nbd"
)

// newAPI hands the control routes and the metrics the parts of the server that they use.
func (s *Server) newAPI(vol servedVolume, server *nbd.Server, watch *observers) *control.API {
	sources := metrics.Sources{
		Volume: vol.Stats, NBD: server.Stats, Advice: watch.advisor.Advise, LogDropped: s.logQueue.Dropped, Version: version.Number(),
	}
	if watch.recorder != nil {
		sources.Trace = watch.recorder.Stats
	}
	var dataAdvisor control.Advisor
	if watch.dataAdvisor != nil {
		dataAdvisor, sources.DataAdvice = watch.dataAdvisor, watch.dataAdvisor.Advise
	}
	return &control.API{
		Volume:      vol,
		Disks:       &control.Disks{Volume: vol.Volume, Alias: s.config.Name, OnGrow: server.Grown},
		NBD:         server.Stats,
		Advisor:     watch.advisor,
		DataAdvisor: dataAdvisor,
		Trace:       sources.Trace,
		Metrics:     metrics.Handler(sources),
		File:        control.Resolve(s.config.File),
		FileID:      vol.fileID,
		Version:     version.Number(),
		Started:     time.Now(),
		Logger:      s.log,
	}
}
