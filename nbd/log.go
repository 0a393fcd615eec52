package nbd

import (
	"sync/atomic"

	"github.com/rs/zerolog"
)

// throttle limits the rate of one kind of log line.
type throttle struct {
	sampler    zerolog.BurstSampler
	suppressed atomic.Int64
}

func newThrottle() *throttle {
	return &throttle{sampler: zerolog.BurstSampler{Burst: logBurst, Period: logPeriod}}
}

// event starts a line, which says how many were left out before it. Over the
// limit it returns nil, on which zerolog's methods do nothing.
func (t *throttle) event(log *zerolog.Logger, level zerolog.Level) *zerolog.Event {
	if !t.sampler.Sample(level) {
		t.suppressed.Add(1)
		return nil
	}
	e := log.WithLevel(level)
	if n := t.suppressed.Swap(0); n > 0 {
		e = e.Int64("suppressed", n)
	}
	return e
}

func (c *conn) logRefusal(r *request, why error) {
	r.describe(c.srv.clientLog.event(&c.log, zerolog.WarnLevel), why).Stringer("reply", statusOf(why)).Msg("request refused")
}

func (c *conn) logFailure(r *request, err error) {
	r.describe(c.srv.backendLog.event(&c.log, zerolog.ErrorLevel), err).Stringer("reply", statusOf(err)).Msg("request failed")
}

func (r *request) describe(e *zerolog.Event, err error) *zerolog.Event {
	return e.Err(err).Stringer("command", r.cmd).Uint16("flags", r.flags).
		Uint64("offset", r.offset).Uint32("length", r.length)
}
