package main

import (
	"context"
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

// keepDrawing draws what line returns, unless that is empty, until stop is called and erases it.
func keepDrawing(ctx context.Context, w io.Writer, line func(context.Context) string) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var drawing sync.WaitGroup
	drawing.Go(func() {
		defer fmt.Fprint(w, eraseLine)
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(progressPoll):
			}
			if text := line(ctx); text != "" {
				fmt.Fprint(w, eraseLine, text)
			}
		}
	})
	return func() {
		cancel()
		drawing.Wait()
	}
}

// showFreeing draws how far a counter of freed bytes has risen, until stop is
// called. It has no total, since finding that takes as long as the freeing.
func showFreeing(ctx context.Context, w io.Writer, counter func(context.Context) (int64, error)) (stop func()) {
	before, err := counter(ctx)
	if err != nil {
		return func() {} // the change will report it
	}
	return keepDrawing(ctx, w, func(ctx context.Context) string {
		if now, err := counter(ctx); err == nil && now > before {
			return fmt.Sprintf("Freeing: %s so far", bytesize.Format(now-before))
		}
		return ""
	})
}

// byteProgress shows on standard error, if that is a terminal, how many bytes a command has moved.
type byteProgress struct {
	moved atomic.Int64
	stop  func()
}

// newByteProgress draws a line that starts with what, until Close. A total of 0 or less is unknown.
func newByteProgress(cmd *cobra.Command, what string, total int64) *byteProgress {
	p, start := &byteProgress{stop: func() {}}, time.Now()
	if w := cmd.ErrOrStderr(); isTerminal(w) {
		p.stop = keepDrawing(cmd.Context(), w, func(context.Context) string {
			if moved := p.moved.Load(); moved > 0 {
				return progressLine(what, moved, total, time.Since(start))
			}
			return "" // the terminal may be asking for the password of an ssh
		})
	}
	return p
}

// Add counts n more bytes. Any goroutine may call it.
func (p *byteProgress) Add(n int64) { p.moved.Add(n) }

// Close erases the line. It may be called again.
func (p *byteProgress) Close() { p.stop() }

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
