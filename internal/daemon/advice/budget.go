package advice

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// The simulations earn one part in budgetShare of a processor's time.
	budgetShare = 100
	// maxCredit is what they start with and can save up, so that a burst is simulated whole.
	maxCredit = 2 * time.Second
	// minCredit is what they wait for once they have run out. Each gap distorts
	// the reuse across it, so few long gaps are better than many short ones.
	minCredit = 100 * time.Millisecond
)

// budget limits the processor time that the simulations take.
type budget struct {
	credit  time.Duration
	asOf    time.Time
	resting bool
}

func (b *budget) allows(now time.Time) bool {
	if earned := now.Sub(b.asOf) / budgetShare; b.credit < maxCredit {
		b.credit = min(b.credit+earned, maxCredit)
	}
	b.asOf = now
	b.resting = b.credit <= 0 || b.resting && b.credit < minCredit
	return !b.resting
}

// charge runs work, and pays for the time that it was on a processor.
func (b *budget) charge(work func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	began := threadTime()
	work()
	b.credit -= threadTime() - began
}

func threadTime() time.Duration {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &ts) // every Linux has this clock
	return time.Duration(ts.Nano())
}
