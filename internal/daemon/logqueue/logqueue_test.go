package logqueue

import (
	"fmt"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// The tests run on synctest's clock, so no result depends on the machine's speed.

// reader stands for the other end of a log.
type reader struct {
	resume chan struct{} // if not nil, it takes nothing until this is closed
	delay  time.Duration // for each line

	mu    sync.Mutex
	err   error
	lines []string
}

func (r *reader) Write(p []byte) (int, error) {
	if r.resume != nil {
		<-r.resume
	}
	time.Sleep(r.delay)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err != nil {
		return 0, r.err
	}
	r.lines = append(r.lines, string(p))
	return len(p), nil
}

func (r *reader) got() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.lines
}

func notice(dropped uint64) []byte { return fmt.Appendf(nil, "dropped %d\n", dropped) }

const (
	lineSize = 128
	fit      = maxQueued / lineSize
)

func writeLine(w *Writer, number int) { fmt.Fprintf(w, "%*d\n", lineSize-1, number) }

// account demands that the numbered lines are in order, with a notice of the
// right count in each gap.
func account(t *testing.T, w *Writer, r *reader, written int) (notices int) {
	t.Helper()
	next, announced := 0, 0
	for _, line := range r.got() {
		var n int
		if _, err := fmt.Sscanf(line, "dropped %d", &n); err == nil {
			next, announced, notices = next+n, announced+n, notices+1
		} else if strings.TrimSpace(line) == fmt.Sprint(next) {
			next++
		} else {
			t.Fatalf("got %q in place of line %d", line, next)
		}
	}
	if next != written || uint64(announced) != w.Dropped() {
		t.Fatalf("%d of %d lines are accounted for, and %d of %d drops", next, written, announced, w.Dropped())
	}
	return notices
}

func TestAWorkingReaderHasEachLineWhenWriteReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &reader{delay: time.Millisecond}
		w := New(r, notice)
		var writers sync.WaitGroup
		for range 8 {
			writers.Go(func() {
				for i := range fit {
					writeLine(w, i)
				}
			})
		}
		writers.Wait()
		if got := len(r.got()); got != 8*fit || w.Dropped() != 0 {
			t.Errorf("%d of %d lines are out, and %d dropped", got, 8*fit, w.Dropped())
		}
	})
}

func TestAStoppedReaderCostsOneWaitAndIsToldWhatItMissed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &reader{resume: make(chan struct{}), delay: time.Microsecond}
		w, start := New(r, notice), time.Now()
		for i := range 3 * fit {
			writeLine(w, i)
		}
		w.Flush()
		if waited := time.Since(start); waited != writeWait+flushWait {
			t.Errorf("the writes and a flush took %s", waited)
		}
		if kept := 3*fit - w.Dropped(); kept != fit+1 { // the reader is stuck in one
			t.Errorf("%d lines are kept, and %d fit", kept, fit)
		}

		close(r.resume)
		w.Flush()
		account(t, w, r, 3*fit)
		writeLine(w, 3*fit) // which waits for its line again
		account(t, w, r, 3*fit+1)
	})
}

func TestASlowReaderGetsFewNoticesAndCannotHoldUpTheExit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &reader{delay: time.Second}
		w := New(r, notice)
		for i := range 10 * fit {
			writeLine(w, i)
			time.Sleep(r.delay / 3)
		}
		start := time.Now()
		w.Flush()
		if waited := time.Since(start); waited != flushLimit {
			t.Errorf("a flush took %s", waited)
		}
		time.Sleep(2 * fit * r.delay)
		if notices := account(t, w, r, 10*fit); notices == 0 || notices > 10 {
			t.Errorf("the reader got %d notices", notices)
		}
	})
}

func TestRefusedLinesCountAsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &reader{err: syscall.EPIPE}
		w := New(r, notice)
		for i := range 3 {
			writeLine(w, i)
		}
		r.err = nil
		writeLine(w, 3)
		if notices := account(t, w, r, 4); notices != 1 || w.Dropped() != 3 {
			t.Errorf("got %q", r.got())
		}
	})
}
