package volume

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/store"
)

// watchDelay is how long after a request the host is probed. An idle
// volume never is.
const watchDelay = time.Second

// watch notices when requests no longer reach the volume, and tells the log.
type watch struct {
	timer  *time.Timer
	armed  atomic.Bool
	caveat atomic.Bool // one has been logged

	mu     sync.Mutex // guards logged
	logged store.Health
}

func (v *Volume) startWatch() {
	v.watch.timer = time.AfterFunc(time.Hour, func() {
		if v.enter() != nil {
			return
		}
		defer v.leave()
		v.watch.armed.Store(false) // first, so that a request which the probe misses arms it
		v.store.Probe()
		v.observeHealth()
	})
	v.watch.timer.Stop()
	_ = v.observeCaveat() // for the log
}

// observeCaveat returns the store's caveat, and logs one that is new.
func (v *Volume) observeCaveat() error {
	if v.opts.ReadOnly {
		return nil
	}
	err := v.store.Caveat()
	if known := v.watch.caveat.Swap(err != nil); err != nil && !known {
		v.log.Warn().Err(err).Msg(`on a full host, this volume may stop taking writes; see "Hosts" in durability.md`)
	}
	return err
}

func (w *watch) arm() {
	if !w.armed.Load() && !w.armed.Swap(true) {
		w.timer.Reset(watchDelay)
	}
}

// observeHealth returns the store's health, and logs each trouble that has begun or ended.
func (v *Volume) observeHealth() store.Health {
	w := &v.watch
	w.mu.Lock()
	defer w.mu.Unlock()
	now := v.store.Health()
	report := func(was, is error, level zerolog.Level, begun, ended string) {
		if was == nil && is != nil {
			v.log.WithLevel(level).Err(is).Msg(begun)
		} else if was != nil && is == nil {
			v.log.Info().Msg(ended)
		}
	}
	report(w.logged.NoSpace, now.NoSpace, zerolog.WarnLevel, "there is no space for new data", "there is space for new data again")
	report(w.logged.Misplaced, now.Misplaced, zerolog.ErrorLevel, "writes no longer reach the volume's path", "the volume is back at its path")
	report(w.logged.IO, now.IO, zerolog.ErrorLevel, "the host is failing", "the host works again")
	w.logged = now
	return now
}
