package main

import (
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/bytesize"
)

// progressPoll is how often progress is drawn.
const progressPoll = 250 * time.Millisecond

// byteProgress shows on standard error, if that is a terminal, how many bytes a command has moved.
type byteProgress struct {
	moved   atomic.Int64
	stop    func()
	drawing sync.WaitGroup
}

// newByteProgress draws a line that starts with what, until Close. A total of 0 or less is unknown.
func newByteProgress(cmd *cobra.Command, what string, total int64) *byteProgress {
	stopped := make(chan struct{})
	p := &byteProgress{stop: sync.OnceFunc(func() { close(stopped) })}
	w, start := cmd.ErrOrStderr(), time.Now()
	if !isTerminal(w) {
		return p
	}
	p.drawing.Go(func() {
		defer fmt.Fprint(w, eraseLine)
		for {
			select {
			case <-stopped:
				return
			case <-time.After(progressPoll):
			}
			// Before the first byte, the terminal may be asking for the password of an ssh.
			if moved := p.moved.Load(); moved > 0 {
				fmt.Fprint(w, eraseLine, progressLine(what, moved, total, time.Since(start)))
			}
		}
	})
	return p
}

// Add counts n more bytes. Any goroutine may call it.
func (p *byteProgress) Add(n int64) { p.moved.Add(n) }

// Close erases the line. It may be called again.
func (p *byteProgress) Close() {
	p.stop()
	p.drawing.Wait()
}

func progressLine(what string, moved, total int64, elapsed time.Duration) string {
	amount := bytesize.Format(moved)
	if total > 0 {
		amount += fmt.Sprintf(" of %s (%d%%)", bytesize.Format(total), min(100, 100*moved/total))
	}
	return fmt.Sprintf("%s: %s, %s/s", what, amount, bytesize.Format(int64(float64(moved)/elapsed.Seconds())))
}

// progressWriter counts what is written through it.
type progressWriter struct {
	w        io.Writer
	progress *byteProgress
}

func (w progressWriter) Write(p []byte) (int, error) {
	n, err := w.w.Write(p)
	w.progress.Add(int64(n))
	return n, err
}
