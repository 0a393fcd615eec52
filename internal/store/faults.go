package store

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// faultHold is how long a device must go without a fault to count as well again.
const faultHold = 30 * time.Second

type direction int

const (
	reading direction = iota
	writing
)

// faults remembers the last read and the last write that the device failed.
type faults struct {
	unhealed [2]atomic.Bool // no transfer in that direction has succeeded since

	mu   sync.Mutex // guards last
	last [2]struct {
		err error
		at  time.Time
	}
}

// note is told the outcome of a transfer.
func (f *faults) note(d direction, err error) {
	if err != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.last[d].err, f.last[d].at = err, time.Now()
		f.unhealed[d].Store(true)
	} else if f.unhealed[d].Load() {
		f.unhealed[d].Store(false)
	}
}

func (f *faults) current() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for d, what := range [...]string{reading: "reads", writing: "writes"} {
		if last := f.last[d]; last.err != nil && (f.unhealed[d].Load() || time.Since(last.at) < faultHold) {
			return fmt.Errorf("the host is failing %s: %w", what, last.err)
		}
	}
	return nil
}
