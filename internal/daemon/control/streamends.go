package control

import (
	"context"
	"errors"
	"io"
	"sync"
)

// copySize is the most that one step of a stream moves.
const copySize = 256 << 10

// watchedWriter lets a failure of the place that a stream goes to be told from one of the volume.
type watchedWriter struct {
	w    io.Writer
	used bool
	err  error
}

func (w *watchedWriter) Write(p []byte) (n int, err error) {
	w.used = true
	if n, err = w.w.Write(p); err != nil {
		w.err = err
	}
	return n, err
}

// source reads a stream on a goroutine of its own, so that a Read ends with the
// context even if the stream has stalled. It takes nothing before the first Read.
type source struct {
	pipe   *io.PipeReader
	start  func()
	close  func()
	failed chan error // holds the stream's own error, if it has had one
}

// newSource calls onStart before it first reads from r.
func newSource(ctx context.Context, r io.Reader, onStart func()) *source {
	out, in := io.Pipe()
	s := &source{pipe: out, failed: make(chan error, 1)}
	s.start = sync.OnceFunc(func() {
		onStart()
		go func() {
			// The wrapper hides any WriteTo of r, which would copy in small steps.
			to := &watchedWriter{w: in}
			_, err := io.CopyBuffer(to, struct{ io.Reader }{r}, make([]byte, copySize))
			if err != nil && to.err == nil {
				s.failed <- err
			}
			in.CloseWithError(err)
		}()
	})
	stop := context.AfterFunc(ctx, func() { in.CloseWithError(ctx.Err()) })
	s.close = func() {
		stop()
		out.CloseWithError(errors.New("the receive has ended"))
	}
	return s
}

func (s *source) Read(p []byte) (int, error) {
	s.start()
	return s.pipe.Read(p)
}

// err returns, once, the error that reading the stream gave.
func (s *source) err() error {
	select {
	case err := <-s.failed:
		return err
	default:
		return nil
	}
}
