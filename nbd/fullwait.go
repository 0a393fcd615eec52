package nbd

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
)

// retryPeriod is how often the oldest waiting write of each export is tried again.
const retryPeriod = 100 * time.Millisecond

// waitingRoom is where writes wait for the backend to have space. They wait
// outside the backend, so they hold none of its locks.
type waitingRoom struct {
	limit    time.Duration // 0 if no write waits
	payloads pool
	waiting  atomic.Int64

	mu    sync.Mutex       // guards lines and their lengths
	lines map[string]*line // by the name of the export; none is empty
}

// line is the waiting writes of one export. They take turns, so that any number
// of them cost one try in each period. Each export has its own line, because a
// write that does not fit in one says nothing about another.
type line struct {
	turn   chan struct{} // holds a token while a write has the turn
	length int
}

func (w *waitingRoom) join(export string) *line {
	w.mu.Lock()
	defer w.mu.Unlock()
	l := w.lines[export]
	if l == nil {
		l = &line{turn: make(chan struct{}, 1)}
		w.lines[export] = l
	}
	l.length++
	return l
}

func (w *waitingRoom) leave(export string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	l := w.lines[export]
	if l.length--; l.length == 0 {
		delete(w.lines, export)
	}
}

func lacksSpace(err error) bool { return statusOf(err) == statusNoSpace }

// awaitSpace repeats a change that has failed for lack of space, and returns
// its outcome. The caller has a worker slot before and after, but not between tries.
func (c *conn) awaitSpace(r *request) error {
	room := &c.srv.room
	if room.waiting.Add(1) == 1 {
		c.srv.spaceLog.event(&c.srv.log, zerolog.WarnLevel).Err(r.err).Stringer("for_up_to", room.limit).Msg("writes are waiting for space")
	}
	aside := c.setAside(r)
	<-c.srv.workerSlots
	err := c.retry(r)
	if !aside && unanswered(err) && c.sock.hungUp() {
		// The requests that r has held up in the socket are as stale as r.
		c.sock.close()
	}
	c.srv.workerSlots <- struct{}{}
	if unanswered(err) {
		r.describe(c.srv.clientLog.event(&c.log, zerolog.WarnLevel), r.err).Msg("dropped a waiting write without a reply, as its connection is ending")
	}
	if room.waiting.Add(-1) == 0 {
		c.srv.spaceLog.event(&c.srv.log, zerolog.InfoLevel).Msg("no write is waiting for space any more")
	}
	return err
}

// retry waits for its turn, and then tries r in each period. When its time is
// up, or its client has sent DISC, r has one last try. It has none if its client
// is gone, since it could land on the writes of the next.
func (c *conn) retry(r *request) error {
	room := &c.srv.room
	line := room.join(c.export.name)
	defer room.leave(c.export.name)
	turn, timeUp := line.turn, time.After(room.limit)
	defer func() {
		if turn == nil {
			<-line.turn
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
			if last = true; !c.tookLeave() {
				return errAbandoned
			}
		case <-c.sock.stopped:
		}
		if c.sock.stopping.Load() {
			return errAbandoned // an error would be final, but a client can send this again
		}
		// The reader may be waiting for memory, and so not find the connection's end.
		if !c.tookLeave() && c.sock.hungUp() {
			return errAbandoned
		}
		c.srv.workerSlots <- struct{}{}
		err := c.applyRest(r)
		<-c.srv.workerSlots
		if last || !lacksSpace(err) {
			return err
		}
	}
}

// tookLeave reports whether the client has sent DISC.
func (c *conn) tookLeave() bool {
	select {
	case <-c.readerEnded:
		return c.readErr == nil
	default:
		return false
	}
}

// applyRest is apply that does not repeat what earlier tries have zeroed, which
// can be gigabytes.
func (c *conn) applyRest(r *request) error {
	if r.cmd != cmdWriteZeroes {
		return c.apply(r)
	}
	for r.sent < r.length {
		if c.sock.stopping.Load() {
			return errAbandoned
		}
		piece := request{header: r.header, buf: r.buf}
		piece.offset += uint64(r.sent)
		piece.length = uint32(pieceLength(int64(piece.offset), int64(r.length-r.sent), pieceSize))
		if err := c.apply(&piece); err != nil {
			return err
		}
		r.sent += piece.length
	}
	return nil
}

// setAside stops r from counting against its connection's limits, so that the
// requests behind it, among them the trims that it waits for, can be read. If
// the room is full, r keeps its place, and the result is false.
func (c *conn) setAside(r *request) bool {
	buf, ok := c.srv.room.payloads.take(max(len(r.buf.data), waiterCost))
	if !ok {
		return false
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
	return true
}
