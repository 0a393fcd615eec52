package nbd

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rs/zerolog"
)

func TestLogIsRateLimitedByKind(t *testing.T) {
	d := newMemDisk(512)
	d.hook = func(c call) error {
		if c.method == "Sync" {
			return syscall.EIO
		}
		return nil
	}
	f := serve(t, d, Options{})
	f.mu.Lock()
	f.clientLog.sampler.Period, f.backendLog.sampler.Period = time.Hour, time.Hour
	f.mu.Unlock()
	c := f.attach()
	for range 100 {
		c.do(header{cmd: 99}, statusInvalid)
	}
	for range 100 {
		c.do(header{cmd: cmdFlush}, statusIO)
	}
	if refused, failed := f.logs.count("request refused"), f.logs.count("request failed"); refused != logBurst || failed != logBurst {
		t.Errorf("logged %d refusals and %d failures, want %d of each", refused, failed, logBurst)
	}
}

func TestThrottleCountsWhatItLeftOut(t *testing.T) {
	var out strings.Builder
	log, th := zerolog.New(&out), newThrottle()
	th.sampler.Period = time.Hour
	for range logBurst + 5 {
		th.event(&log, zerolog.ErrorLevel).Send()
	}
	th.sampler = zerolog.BurstSampler{Burst: 1, Period: time.Hour} // a new period
	th.event(&log, zerolog.ErrorLevel).Send()
	if !strings.HasSuffix(out.String(), `"suppressed":5}`+"\n") {
		t.Errorf("log:\n%s", out.String())
	}
}
