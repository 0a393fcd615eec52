// Package recorder writes a running server's leaf accesses to a trace. Requests
// only append to a buffer; what the file cannot take in time is dropped and counted.
package recorder

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/sim/trace"
	"github.com/thinbd/thinbd/volume"
)

const (
	// bufferSize is how many accesses may wait, beside as many that are being written.
	bufferSize = 1 << 16
	// chunkSize is how many go in one write, and so how many a failed write may have half done.
	chunkSize = 1024
	// gatherTime is how long accesses gather before they are written.
	gatherTime = 10 * time.Millisecond
	// closeTimeout bounds how long a stuck file holds up the server's exit.
	closeTimeout = 2 * time.Second
)

var errStuck = errors.New("the file did not take the last accesses in time")

// Stats describes a recording. Scripts rely on the JSON names.
type Stats struct {
	File     string `json:"file"`
	Recorded uint64 `json:"recorded"`
	Dropped  uint64 `json:"dropped"`
	Error    string `json:"error,omitempty"` // what ended the recording
}

// Recorder records to one file. Its methods are safe for concurrent use.
type Recorder struct {
	file    *os.File
	created bool // it is a regular file, and ours
	log     zerolog.Logger
	start   time.Time

	wake, stop, done chan struct{}

	// Only the writing goroutine uses these.
	encoder *trace.Writer
	encoded bytes.Buffer
	length  int64 // of the file, up to its last whole chunk

	mu       sync.Mutex // guards the rest, and is never held across I/O
	waiting  []trace.Request
	overflow uint64 // accesses dropped after those waiting
	observed uint64
	stats    Stats
}

// Start records to a new file at path, or to the pipe or character device that is there.
func Start(path string, log zerolog.Logger) (*Recorder, error) {
	file, created, err := openFile(path)
	if err != nil {
		return nil, err
	}
	r := &Recorder{
		file: file, created: created, log: log, start: time.Now(),
		wake: make(chan struct{}, 1), stop: make(chan struct{}), done: make(chan struct{}),
		waiting: make([]trace.Request, 0, bufferSize), stats: Stats{File: path},
	}
	r.encoder = trace.NewWriter(&r.encoded)
	go r.run()
	return r, nil
}

// Observe records an access or drops it, and never waits for the file.
func (r *Recorder) Observe(leaf volume.LeafAccess) {
	r.mu.Lock()
	r.observed++
	first := false
	if r.stats.Error != "" || len(r.waiting) == bufferSize {
		r.overflow++
		r.stats.Dropped++
	} else {
		first = len(r.waiting) == 0
		r.waiting = append(r.waiting, trace.Request{Key: leaf.Page, Time: time.Since(r.start), Write: leaf.Write})
	}
	r.mu.Unlock()
	if first {
		select {
		case r.wake <- struct{}{}:
		default:
		}
	}
}

// Stats returns a snapshot. Accesses still to be written are in neither count.
func (r *Recorder) Stats() Stats {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.stats
}

// Close writes what is waiting, closes the file and logs the totals.
func (r *Recorder) Close() {
	r.finish()
	s, event := r.Stats(), r.log.Info
	if s.Dropped > 0 || s.Error != "" {
		event = r.log.Warn
	}
	event().Str("file", s.File).Uint64("recorded", s.Recorded).Uint64("dropped", s.Dropped).Msg("closed the trace")
}

// Discard is Close for a server that did not start: it removes the file if Start made it.
func (r *Recorder) Discard() error {
	r.finish()
	if !r.created {
		return nil
	}
	return os.Remove(r.file.Name())
}

func (r *Recorder) finish() {
	close(r.stop)
	select {
	case <-r.done:
	case <-time.After(closeTimeout):
		r.fail(errStuck)
	}
	if err := r.file.Close(); err != nil {
		r.fail(err)
	}
}

// fail ends the recording. Whatever has not been written is dropped.
func (r *Recorder) fail(err error) {
	r.mu.Lock()
	first := r.stats.Error == ""
	if first {
		r.stats.Error, r.stats.Dropped = err.Error(), r.observed-r.stats.Recorded
	}
	r.mu.Unlock()
	if first {
		r.log.Error().Err(err).Msg("the trace ends here; the disk is not affected")
	}
}

func (r *Recorder) run() {
	defer close(r.done)
	batch := make([]trace.Request, 0, bufferSize)
	for stopping := false; !stopping; {
		select {
		case <-r.wake:
			time.Sleep(gatherTime)
		case <-r.stop:
			stopping = true
		}
		r.mu.Lock()
		dropped := r.overflow
		batch, r.waiting, r.overflow = r.waiting, batch[:0], 0
		r.mu.Unlock()
		if err := r.write(batch, dropped); err != nil {
			r.fail(err)
			return
		}
	}
}

// write writes a batch, and then the number of accesses that were dropped after it.
func (r *Recorder) write(batch []trace.Request, dropped uint64) error {
	for chunk := range slices.Chunk(batch, chunkSize) {
		for _, request := range chunk {
			if err := r.encoder.Write(request); err != nil {
				return err
			}
		}
		if err := r.flush(); err != nil {
			return err
		}
		r.mu.Lock()
		if r.stats.Error == "" {
			r.stats.Recorded += uint64(len(chunk))
		}
		r.mu.Unlock()
	}
	if err := r.encoder.Dropped(dropped); err != nil {
		return err
	}
	return r.flush()
}

// flush leaves no half record in a regular file, so that a full disk leaves a trace that can be read.
func (r *Recorder) flush() error {
	if err := r.encoder.Flush(); err != nil {
		return err
	}
	n, err := r.encoded.WriteTo(r.file)
	switch {
	case err == nil:
		r.length += n
	case r.created && n > 0:
		err = errors.Join(err, r.file.Truncate(r.length))
	}
	return err
}
