package daemon

import (
	"fmt"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/daemon/advice"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/recorder"
	"github.com/thinbd/thinbd/internal/daemon/setting"
	"github.com/thinbd/thinbd/volume"
)

// observers are what a server tells of its leaf accesses and its reads of data.
type observers struct {
	advisor     *advice.Advisor
	dataAdvisor *advice.Advisor    // nil without --data-cache
	recorder    *recorder.Recorder // nil without --trace
	serving     atomic.Bool        // recovery is over, which is no load to advise on
}

func startObservers(c *Config, log zerolog.Logger) (*observers, error) {
	if c.Trace != "" && control.Resolve(c.Trace) == control.Resolve(c.File) {
		return nil, setting.Invalid(fmt.Errorf("--trace %s is the volume itself", c.Trace), "trace")
	}
	advisor, err := advice.Start(c.Volume.CacheSize, c.Volume.CacheMax)
	if err != nil {
		return nil, err
	}
	o := &observers{advisor: advisor}
	if c.Volume.DataCacheSize > 0 {
		if o.dataAdvisor, err = advice.Start(c.Volume.DataCacheSize, c.Volume.DataCacheMax); err != nil {
			o.closeAdvisors()
			return nil, err
		}
	}
	if c.Trace != "" {
		if o.recorder, err = recorder.Start(c.Trace, log); err != nil {
			o.closeAdvisors()
			return nil, setting.Failed(fmt.Errorf("--trace: %w", err), "trace")
		}
	}
	return o, nil
}

func (o *observers) observe(leaf volume.LeafAccess) {
	if o.serving.Load() {
		o.advisor.Observe(leaf)
	}
	if o.recorder != nil {
		o.recorder.Observe(leaf)
	}
}

func (o *observers) closeAdvisors() {
	o.advisor.Close()
	if o.dataAdvisor != nil {
		o.dataAdvisor.Close()
	}
}

func (o *observers) close() {
	o.closeAdvisors()
	if o.recorder != nil {
		o.recorder.Close()
	}
}

// discard is close after a failed start. It leaves no trace in the way of the next.
func (o *observers) discard() error {
	o.closeAdvisors()
	if o.recorder == nil {
		return nil
	}
	return o.recorder.Discard()
}
