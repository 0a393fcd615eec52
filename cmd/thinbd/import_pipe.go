package main

import (
	"context"
	"io"
)

// pipe runs produce beside consume, which reads what that writes. When one fails the
// other is stopped, and the error is that of the first.
func pipe(ctx context.Context, produce func(context.Context, io.Writer) error, consume func(io.Reader) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r, w := io.Pipe()
	defer context.AfterFunc(ctx, func() { r.Close() })()

	produced := make(chan error, 1)
	go func() {
		err := produce(ctx, w)
		produced <- err // before consume can notice
		w.CloseWithError(err)
	}()
	err := consume(r)
	select {
	case first := <-produced:
		if err != nil && first != nil && ctx.Err() == nil {
			return first
		}
	default:
		cancel()
		<-produced //nolint:errcheck // it can only echo what consume has said
	}
	return err
}
