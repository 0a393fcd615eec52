// Package logqueue keeps the reader of a log from holding up the program that
// writes it, as a full pipe or a stopped terminal would.
//
// While the reader keeps up, a Write returns once its line is out, so that not
// even a crash loses it. When one line has waited too long, Writes only queue
// their lines, and drop those that do not fit, until the reader has caught up.
// The waiting is done by a goroutine, since O_NONBLOCK would also affect every
// other process that shares the pipe or the terminal.
//
// zerolog's diode does not do this job: it drops lines in a burst although the
// reader works, and its Close waits for ever for one that does not.
package logqueue

import (
	"bytes"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxQueued is how many bytes may wait for the reader: about 2000 lines.
	maxQueued = 256 << 10

	// writeWait is how long a Write waits for its line to go out.
	writeWait = 250 * time.Millisecond

	// Flush gives up when no line has gone out for flushWait, or after flushLimit.
	flushWait  = 2 * time.Second
	flushLimit = 10 * time.Second
)

// Writer takes one line in each Write, from any number of goroutines.
type Writer struct {
	out     io.Writer
	notice  func(dropped uint64) []byte
	dropped atomic.Uint64
	handled atomic.Uint64 // lines that out has taken or refused

	// unannounced counts the dropped lines that the next notice is to tell of.
	// Only drain uses it.
	unannounced uint64

	mu      sync.Mutex // guards the rest, and is never held while writing to out
	queue   []line
	queued  int           // bytes in queue
	behind  bool          // a Write has stopped waiting, and drain has not caught up since
	drained chan struct{} // closed when drain ends; nil while it is not running
}

type line struct {
	text         []byte
	done         chan struct{} // closed once out has taken or refused it
	droppedAfter uint64
}

// New returns a Writer to out. Where lines are missing from out, it puts the
// line that notice returns.
func New(out io.Writer, notice func(dropped uint64) []byte) *Writer {
	return &Writer{out: out, notice: notice}
}

// Write never fails. A line that out refuses counts as dropped.
func (w *Writer) Write(p []byte) (int, error) {
	if done, wait := w.enqueue(p); wait {
		select {
		case <-done:
		case <-time.After(writeWait):
			w.mu.Lock()
			w.behind = w.drained != nil
			w.mu.Unlock()
		}
	}
	return len(p), nil
}

// Dropped returns how many lines have been dropped so far.
func (w *Writer) Dropped() uint64 { return w.dropped.Load() }

// Flush waits for the queued lines to go out, unless the reader has stopped or
// is too slow. Call it before the program exits.
func (w *Writer) Flush() {
	w.mu.Lock()
	drained := w.drained
	w.mu.Unlock()
	if drained == nil {
		return
	}
	for range flushLimit / flushWait {
		before := w.handled.Load()
		select {
		case <-drained:
			return
		case <-time.After(flushWait):
		}
		if w.handled.Load() == before {
			return
		}
	}
}

// enqueue queues or drops a line, and says whether to wait for it.
func (w *Writer) enqueue(p []byte) (done <-chan struct{}, wait bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.queue) > 0 {
		last, room := &w.queue[len(w.queue)-1], maxQueued
		if last.droppedAfter > 0 {
			room /= 2 // or a slow reader would get a notice after every line
		}
		if w.queued+len(p) > room {
			last.droppedAfter++
			w.dropped.Add(1)
			return nil, false
		}
	}
	l := line{text: bytes.Clone(p), done: make(chan struct{})}
	w.queue = append(w.queue, l)
	w.queued += len(p)
	if w.drained == nil {
		w.drained = make(chan struct{})
		go w.drain()
	}
	return l.done, !w.behind
}

// drain writes lines until the queue is empty. Each goes out in a write of its
// own, which a pipe does not mix with what other processes write.
func (w *Writer) drain() {
	for l, ok := w.dequeue(); ok; l, ok = w.dequeue() {
		w.announce() // out may have refused the last notice
		if _, err := w.out.Write(l.text); err != nil {
			w.dropped.Add(1)
			w.unannounced++
		}
		w.handled.Add(1)
		close(l.done)
		if l.droppedAfter > 0 {
			w.unannounced += l.droppedAfter
			w.announce()
		}
	}
}

// dequeue returns the oldest line. If there is none, drain has to end.
func (w *Writer) dequeue() (line, bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.queue) == 0 {
		close(w.drained)
		w.queue, w.drained, w.behind = nil, nil, false
		return line{}, false
	}
	l := w.queue[0]
	w.queue[0] = line{}
	w.queue = w.queue[1:]
	w.queued -= len(l.text)
	return l, true
}

func (w *Writer) announce() {
	if w.unannounced == 0 {
		return
	}
	if _, err := w.out.Write(w.notice(w.unannounced)); err == nil {
		w.unannounced = 0
	}
}
