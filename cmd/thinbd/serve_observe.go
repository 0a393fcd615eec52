package main

import (
	"fmt"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/daemon/advice"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/recorder"
	"github.com/thinbd/thinbd/volume"
)

// observers are what a server tells of its leaf accesses.
type observers struct {
	advisor  *advice.Advisor
	recorder *recorder.Recorder // nil without --trace
	serving  atomic.Bool        // recovery is over, which is no load to advise on
}

func startObservers(path string, f *serveFlags, log zerolog.Logger) (*observers, error) {
	if f.trace != "" && control.Resolve(f.trace) == control.Resolve(path) {
		return nil, usagef("--trace %s is the volume itself", f.trace)
	}
	advisor, err := advice.Start(f.volume.CacheSize, f.volume.CacheMax)
	if err != nil {
		return nil, err
	}
	o := &observers{advisor: advisor}
	if f.trace != "" {
		if o.recorder, err = recorder.Start(f.trace, log); err != nil {
			advisor.Close()
			return nil, fmt.Errorf("--trace: %w", err)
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

func (o *observers) close() {
	o.advisor.Close()
	if o.recorder != nil {
		o.recorder.Close()
	}
}

// discard is close after a failed start. It leaves no trace in the way of the next.
func (o *observers) discard() error {
	o.advisor.Close()
	if o.recorder == nil {
		return nil
	}
	return o.recorder.Discard()
}
