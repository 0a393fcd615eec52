package control

import (
	"sync"
	"time"
)

const (
	// recentPeriod is the least that Recent covers, once the server is that old.
	recentPeriod = 10 * time.Second
	samplePeriod = time.Second
)

// history keeps the samples of the recent period.
type history struct {
	mu      sync.Mutex // guards samples
	samples []sample   // oldest first
}

// add drops the samples that are no longer needed to span the recent period.
func (h *history) add(s sample) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.samples = append(h.samples, s)
	for len(h.samples) > 1 && s.at.Sub(h.samples[1].at) >= recentPeriod {
		h.samples = h.samples[1:]
	}
}

// oldest returns the sample with which the recent period begins, if there is any.
func (h *history) oldest() (s sample, ok bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.samples) == 0 {
		return sample{}, false
	}
	return h.samples[0], true
}

// StartSampling gives the status its recent figures, until stop is called. It
// asks the volume only after new requests, so an idle one is left alone.
func (a *API) StartSampling() (stop func()) {
	var last sample
	take := func() {
		s := newSample(time.Now(), a.NBD())
		if last.at.IsZero() || s.requests != last.requests {
			last = s.withLookups(a.Volume.Stats())
		}
		last.at = s.at
		a.history.add(last)
	}
	take()

	var sampler sync.WaitGroup
	stopped := make(chan struct{})
	sampler.Go(func() {
		for {
			select {
			case <-time.After(samplePeriod):
				take()
			case <-stopped:
				return
			}
		}
	})
	return func() {
		close(stopped)
		sampler.Wait()
	}
}
