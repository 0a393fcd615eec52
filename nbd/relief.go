package nbd

import (
	"sync/atomic"
	"time"
)

// reliefPeriod is how often a busy reader is looked in on.
const reliefPeriod = 5 * time.Millisecond

// relief replaces a reader that is stuck in the backend. Serving inline saves a
// hand-off for each request, but no backend can promise not to wait: Linux may
// hold up any buffered write. So a timer runs while calls are being made, and
// if it twice finds the same one under way, it reads on in the reader's stead.
type relief struct {
	// calls counts each call's start and end, so it is odd during one. Whoever
	// makes it even again, the reader or the timer, is the reader from then on.
	calls atomic.Uint64
	seen  atomic.Uint64 // calls, when the timer last fired
	armed atomic.Bool
	timer *time.Timer
}

// init sets the function with which the timer's goroutine becomes the reader.
func (w *relief) init(takeOver func()) {
	w.timer = time.AfterFunc(time.Hour, func() {
		if w.stuck() {
			takeOver()
		}
	})
	w.timer.Stop()
}

// begin is called before a call. The reader must be in a state to be replaced.
func (w *relief) begin() (call uint64) {
	call = w.calls.Add(1)
	w.arm()
	return call
}

// end reports whether the caller is still the reader.
func (w *relief) end(call uint64) bool { return w.calls.CompareAndSwap(call, call+1) }

func (w *relief) arm() {
	if !w.armed.Load() && !w.armed.Swap(true) {
		w.timer.Reset(reliefPeriod)
	}
}

func (w *relief) stuck() bool {
	w.armed.Store(false) // first, so that a call which the next line misses arms it
	calls := w.calls.Load()
	if w.seen.Swap(calls) != calls {
		w.arm()
		return false
	}
	return calls%2 == 1 && w.end(calls)
}

// try offers a read or write to the backend on the reader's own goroutine.
func (c *conn) try(r *request) error {
	call := c.relief.begin()
	if r.cmd == cmdRead {
		r.applied = c.export.tryReader.TryReadAt(r.buf.data, int64(r.offset))
	} else {
		r.applied = c.export.tryWriter.TryWriteAt(r.buf.data, int64(r.offset))
	}
	return c.afterTry(call, r)
}

// afterTry moves on the requests that a call has offered to the backend. If the
// reader was replaced meanwhile, it becomes a worker, and the result is errRelieved.
func (c *conn) afterTry(call uint64, first *request, rest ...*request) error {
	if c.relief.end(call) {
		c.proceed(first)
		for _, r := range rest {
			c.proceed(r)
		}
		return nil
	}
	<-c.relieved
	for _, r := range rest {
		c.workInTurn(r)
	}
	c.work(first)
	return errRelieved
}

// takeOver counts the stuck reader as the worker that it has become, and reads on.
func (c *conn) takeOver() {
	c.lone = 0
	c.group = nil // the former reader may be using it
	if !c.readerWorks {
		c.workers.Add(1)
		c.takeWorkerSlot()
		c.relieved <- struct{}{}
	}
	c.readerWorks = false
	c.read()
}
