package store

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/thinbd/thinbd/backing"
)

// lease is the time for which an open may use the device. Until it starts, it
// holds nothing back. It may lapse and run again, but once it has ended that is final.
type lease struct {
	term atomic.Pointer[term]
	quit chan struct{}
	kept sync.WaitGroup
}

// term is a lease between two renewals.
type term struct {
	began time.Time
	ended error         // why no other will follow, or nil
	next  chan struct{} // closed when another has replaced it
}

// running makes no system call. The monotonic clock stands still while the machine
// is suspended, and the wall clock can be set back, so both must agree.
func (t *term) running() bool {
	now := time.Now()
	return t.ended == nil && now.Sub(t.began) < leaseTerm && now.Round(0).Sub(t.began.Round(0)) < leaseTerm
}

func (l *lease) started() bool { return l.term.Load() != nil }

func (l *lease) running() bool { return l.term.Load().running() }

func (l *lease) replace(began time.Time, ended error) {
	if old := l.term.Swap(&term{began, ended, make(chan struct{})}); old != nil {
		close(old.next)
	}
}

// end makes all further I/O fail, and returns cause.
func (l *lease) end(cause error) error {
	l.replace(time.Time{}, cause)
	return cause
}

// await holds the caller back while the lease has lapsed, and fails if it has ended.
func (l *lease) await() error {
	for t := l.term.Load(); t != nil && !t.running(); t = l.term.Load() {
		if t.ended != nil {
			return fmt.Errorf("%w: %s", backing.ErrFailed, t.ended.Error())
		}
		<-t.next
	}
	return nil
}

// stop ends the renewals, and reports whether the lease had started and not ended.
func (l *lease) stop() bool {
	if l.quit == nil {
		return false
	}
	close(l.quit)
	l.kept.Wait()
	l.quit = nil
	return l.term.Load().ended == nil
}

// startLease starts a lease, and renews it until it is stopped. A renewal that
// hangs lets it lapse. Those that keep failing while it has lapsed end it.
func (m *mark) startLease() {
	l, renew := &m.lease, m.renew
	if m.readOnly {
		renew = m.recheck
	}
	l.replace(m.proved, nil)
	l.quit = make(chan struct{})
	l.kept.Go(func() {
		tick := time.NewTicker(markPeriod)
		defer tick.Stop()
		for failures := 0; l.term.Load().ended == nil; {
			select {
			case <-l.quit:
				return
			case <-tick.C:
			}
			switch err := renew(); {
			case err == nil:
				failures = 0
				l.replace(m.proved, nil)
			case l.running() || l.term.Load().ended != nil:
			case failures < lapsedRetries:
				failures++
			default:
				_ = l.end(err)
			}
		}
		if lose := m.onLoss.Load(); lose != nil {
			_ = (*lose)(l.term.Load().ended)
		}
	})
}

// lapse returns why I/O is being held back, or nil.
func (m *mark) lapse() error {
	if m == nil {
		return nil
	}
	if t := m.lease.term.Load(); t != nil && t.ended == nil && !t.running() {
		return errors.New("the storage has not answered in time to renew the volume's mark, so requests wait until it does")
	}
	return nil
}

// leasedDevice does I/O only under a lease. It looks again afterwards, since what
// was read may otherwise be the next writer's, and what was written unknown to it.
type leasedDevice struct {
	backing.Device
	lease *lease
}

// guard returns dev under the mark's lease, if there is a mark.
func (m *mark) guard(dev backing.Device) backing.Device {
	if m == nil {
		return dev
	}
	return leasedDevice{dev, &m.lease}
}

func (l *lease) during(call func() error) error {
	if err := l.await(); err != nil {
		return err
	}
	err := call()
	if lost := l.await(); lost != nil {
		return lost
	}
	return err
}

func (l *lease) transfer(call func() (int, error)) (int, error) {
	if err := l.await(); err != nil {
		return 0, err
	}
	n, err := call()
	if lost := l.await(); lost != nil {
		return 0, lost
	}
	return n, err
}

func (d leasedDevice) ReadAt(p []byte, off int64) (int, error) {
	return d.lease.transfer(func() (int, error) { return d.Device.ReadAt(p, off) })
}

func (d leasedDevice) WriteAt(p []byte, off int64) (int, error) {
	return d.lease.transfer(func() (int, error) { return d.Device.WriteAt(p, off) })
}

func (d leasedDevice) Sync() error { return d.lease.during(d.Device.Sync) }

func (d leasedDevice) Allocate(off, length int64) error {
	return d.lease.during(func() error { return d.Device.Allocate(off, length) })
}

func (d leasedDevice) Punch(off, length int64) error {
	return d.lease.during(func() error { return d.Device.Punch(off, length) })
}
