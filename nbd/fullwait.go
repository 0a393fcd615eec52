package nbd

import (
	"sync"
	"time"

	"github.com/rs/zerolog"
)

// retryPeriod is how often the oldest waiting write is tried again.
const retryPeriod = 100 * time.Millisecond

// waitingRoom is where writes wait for the backend to have space. They wait
// outside the backend, so they hold none of its locks, and take turns, so that
// any number of them cost one try in each period.
type waitingRoom struct {
	limit    time.Duration // 0 if no write waits
	payloads pool
	turn     chan struct{} // holds a token while a write has the turn

	mu      sync.Mutex // guards waiting
	waiting int
}

func (w *waitingRoom) count() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.waiting
}

// arrive reports whether the caller is the first to wait.
func (w *waitingRoom) arrive() (first bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.waiting++
	return w.waiting == 1
}

// leave reports whether the caller was the last to wait.
func (w *waitingRoom) leave() (last bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.waiting--
	return w.waiting == 0
}

func lacksSpace(err error) bool { return statusOf(err) == statusNoSpace }

// awaitSpace repeats a change that has failed for lack of space, and returns
// its outcome. The caller has a worker slot before and after, but not between tries.
func (c *conn) awaitSpace(r *request) error {
	room := &c.srv.room
	if room.arrive() {
		c.srv.spaceLog.event(&c.srv.log, zerolog.WarnLevel).Err(r.err).Stringer("for_up_to", room.limit).Msg("writes are waiting for space")
	}
	c.setAside(r)
	<-c.srv.workerSlots
	err := c.retry(r)
	c.srv.workerSlots <- struct{}{}
	if room.leave() {
		c.srv.spaceLog.event(&c.srv.log, zerolog.InfoLevel).Msg("no write is waiting for space any more")
	}
	return err
}

// retry waits for its turn, and then tries r in each period. When its time is
// up, r has one last try. So it has when its client leaves, since a write that
// outlived its connection could land on those of the next.
func (c *conn) retry(r *request) error {
	room := &c.srv.room
	turn, timeUp := room.turn, time.After(room.limit)
	defer func() {
		if turn == nil {
			<-room.turn
		}
	}()
	var again <-chan time.Time
	for last := false; ; again = time.After(retryPeriod) {
		select {
		case turn <- struct{}{}:
			turn = nil // r has it
		case <-again:
		case <-timeUp:
			last = true
		case <-c.readerEnded:
			last = true
		case <-c.srv.stopping:
		}
		if c.srv.isStopping() {
			return errAbandoned // an error would be final, but a client can send this again
		}
		c.srv.workerSlots <- struct{}{}
		err := c.apply(r)
		<-c.srv.workerSlots
		if last || !lacksSpace(err) {
			return err
		}
	}
}

// setAside stops r from counting against its connection's limits, so that the
// requests behind it, among them the trims that it waits for, can be read. If
// the room is full, r keeps its place.
func (c *conn) setAside(r *request) {
	buf, ok := c.srv.room.payloads.take(max(len(r.buf.data), waiterCost))
	if !ok {
		return
	}
	buf.data = buf.data[:copy(buf.data, r.buf.data)]

	c.mu.Lock()
	defer c.mu.Unlock()
	c.freeBuffer(r)
	r.buf = buf
	c.uncount(r)
	if r.whole != nil {
		c.uncount(r.whole)
	}
}
