package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/thinbd/thinbd/internal/stream"
)

// zeroSpan is the most that is zeroed at once, so that progress shows and Ctrl-C is heard.
const zeroSpan = 64 << 20

// ExportOptions says how to write an image.
type ExportOptions struct {
	// Format is guessed from a file's extension if it is empty, and is otherwise raw.
	Format Format
	// Overwrite allows an existing file to be replaced, and a device or an NBD export to be written over.
	Overwrite bool
}

// Export writes the disk in a full stream, whose records are in order, to a file, a
// block device or an NBD URI, and returns the format. The image is durable when it
// returns. A file appears whole or not at all. It tells advance of each part of the
// disk that it has passed.
func Export(ctx context.Context, in *stream.Reader, name string, opts ExportOptions, advance func(bytes int64)) (Format, error) {
	if in.From != "" {
		return "", fmt.Errorf("%s: an image needs a full stream, and this one starts from %q", name, in.From)
	}
	t, err := openTarget(ctx, name, in.Size, opts)
	if err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	if err = t.fill(ctx, in, advance); err == nil {
		err = t.Sync()
	}
	if err = t.finish(cmp.Or(ctx.Err(), err)); err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	return t.format, nil
}

// copier writes the pieces of a stream to a target, several at once.
type copier struct {
	target  *target
	advance func(int64)
	buffers chan []byte
	writes  sync.WaitGroup
	fail    context.CancelCauseFunc
	passed  int64 // all before it is written, or on its way
}

func (t *target) fill(ctx context.Context, in *stream.Reader, advance func(int64)) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	c := &copier{target: t, advance: advance, buffers: newBuffers(), fail: fail}
	err := c.run(ctx, in)
	c.writes.Wait()
	return cmp.Or(context.Cause(ctx), err)
}

func (c *copier) run(ctx context.Context, in *stream.Reader) error {
	for ctx.Err() == nil {
		record, err := in.Next()
		switch {
		case errors.Is(err, io.EOF):
			c.skipTo(ctx, c.target.end)
			return nil
		case err != nil:
			return err
		case record.Zero:
			continue // as is all that no record covers
		case record.Offset < c.passed:
			return fmt.Errorf("%w: its records are out of order", stream.ErrBad)
		}
		c.skipTo(ctx, record.Offset)
		for end := record.Offset + record.Length; c.passed < end && ctx.Err() == nil; {
			data, err := in.Data(<-c.buffers)
			if err != nil {
				return err
			}
			if size := int64(len(data)); c.passed+size == in.Size { // the target may need a whole last block
				data = append(data, make([]byte, c.target.end-in.Size)...)
			}
			c.start(data, int64(len(data)), func(off int64) error { return c.target.write(data, off) })
		}
	}
	return ctx.Err()
}

// skipTo passes over a part of the disk that is zeros.
func (c *copier) skipTo(ctx context.Context, end int64) {
	if c.target.blank && c.passed < end {
		c.advance(end - c.passed)
		c.passed = end
	}
	for c.passed < end && ctx.Err() == nil {
		length := min(end-c.passed, zeroSpan)
		c.start(<-c.buffers, length, func(off int64) error { return c.target.zero(span{off, off + length}) })
	}
}

// start has write deal with the next length bytes, and then returns buffer to the pool.
func (c *copier) start(buffer []byte, length int64, write func(off int64) error) {
	off := c.passed
	c.writes.Go(func() {
		if err := write(off); err != nil {
			c.fail(fmt.Errorf("write at byte %d: %w", off, withoutPath(err)))
		}
		c.buffers <- buffer[:pieceSize]
	})
	c.passed += length
	c.advance(length)
}

// write puts p at off, with holes for its blocks of zeros.
func (t *target) write(p []byte, off int64) error {
	var done int64
	zeroTo := func(end int64) error {
		if t.blank || done == end {
			return nil
		}
		return t.zero(span{off + done, off + end})
	}
	for run := range nonZero(p) {
		if err := zeroTo(run.start); err != nil {
			return err
		}
		if _, err := t.WriteAt(p[run.start:run.end], off+run.start); err != nil {
			return err
		}
		done = run.end
	}
	return zeroTo(int64(len(p)))
}
