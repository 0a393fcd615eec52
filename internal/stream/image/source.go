package image

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/thinbd/thinbd/internal/attach/dial"
	"github.com/thinbd/thinbd/internal/stream"
)

// OpenOptions says how to read an image.
type OpenOptions struct {
	// Format is guessed from the image's contents if it is empty.
	Format Format
	// Follow allows the image to name other files, such as a backing file.
	Follow bool
}

// Source is an image that is open for reading.
type Source struct {
	// Format is the one that was given or guessed.
	Format Format
	// Size is that of the disk in the image.
	Size int64

	name     string
	contents readable
	grain    int64 // reads start at its multiples
}

// Open opens a file, a block device or an NBD URI. Reads may fail once ctx ends.
func Open(ctx context.Context, name string, opts OpenOptions) (*Source, error) {
	s := &Source{Format: opts.Format, name: name, grain: blockSize}
	var err error
	if dial.IsURI(name) {
		err = s.openURI(ctx)
	} else {
		err = s.openPath(ctx, opts.Follow)
	}
	switch {
	case err != nil:
	case s.Size == 0:
		err = errors.New("it is empty, so there is nothing to import")
	case s.Size > stream.MaxSize:
		err = fmt.Errorf("it has %d bytes, and the largest disk has 1 PiB", s.Size)
	default:
		return s, nil
	}
	if s.contents != nil {
		s.contents.Close()
	}
	return nil, fmt.Errorf("%s: %w", name, err)
}

func (s *Source) guessFormat() (err error) {
	if s.Format == "" {
		s.Format, err = formatByContent(s.contents, s.Size)
	}
	return err
}

func (s *Source) openURI(ctx context.Context) error {
	r, err := dialURI(ctx, s.name)
	if err != nil {
		return err
	}
	s.contents, s.Size, s.grain = r, r.size, max(r.minBlock, blockSize)
	if err := s.guessFormat(); err != nil || s.Format == Raw {
		return err
	}
	return fmt.Errorf("%w, since its format is %s; have its server decode it, as `qemu-nbd --format=%[2]s` does", ErrNotRaw, s.Format)
}

func (s *Source) openPath(ctx context.Context, follow bool) error {
	info, err := statImage(s.name)
	if err != nil {
		return err
	}
	f, err := openFile(s.name, os.O_RDONLY)
	if err != nil {
		return err
	}
	s.contents, s.Size = f, f.size
	if err := s.guessFormat(); err != nil || s.Format == Raw {
		return err
	}
	if err := checkReferences(f, f.size, s.Format, follow); err != nil {
		return err
	}
	path, err := filepath.Abs(s.name)
	if err != nil {
		return err
	}
	d, err := encoded{path, s.Format, isBlockDevice(info), follow}.open(ctx, "--read-only")
	if err != nil {
		return err
	}
	s.contents, s.Size = d, d.size
	return f.Close()
}

// Close releases the image, and ends any program that was decoding it.
func (s *Source) Close() error { return s.contents.Close() }

// DiskSize is Size, or the size of the smallest disk if that is more.
func (s *Source) DiskSize() int64 { return max(s.Size, blockSize) }

// piece is a part of the image that is being read.
type piece struct {
	off  int64
	data []byte
	read chan error
}

// Stream writes the image to w as a stream that names no snapshot, and has only the
// blocks that are not zeros. After an error, the stream lacks its end. It tells
// advance of each part of Size that it has passed.
func (s *Source) Stream(ctx context.Context, w io.Writer, advance func(bytes int64)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	buffers, pieces := newBuffers(), make(chan piece, inFlight)
	var walkErr error // may be read once pieces is closed
	go func() {
		defer close(pieces)
		walkErr = s.readAhead(ctx, buffers, pieces)
	}()

	out, passed := stream.NewWriter(w, stream.Header{Size: s.DiskSize()}), int64(0)
	for p := range pieces {
		if err := <-p.read; err != nil {
			return fmt.Errorf("%s: read at byte %d: %w", s.name, p.off, err)
		}
		for run := range nonZero(p.data) {
			if err := out.Data(p.data[run.start:run.end], p.off+run.start); err != nil {
				return err
			}
		}
		end := p.off + int64(len(p.data))
		advance(end - passed)
		passed = end
		buffers <- p.data
	}
	if walkErr != nil {
		return fmt.Errorf("%s: %w", s.name, walkErr)
	}
	advance(s.Size - passed)
	return out.Close(stream.Trailer{})
}

// readAhead starts a read of each piece that may hold data, in order, as buffers
// come free. Sending a piece never waits, since pieces has room for every buffer.
func (s *Source) readAhead(ctx context.Context, buffers <-chan []byte, pieces chan<- piece) error {
	var started int64 // all before it is a hole, or is in a piece
	for off := int64(0); off < s.Size && ctx.Err() == nil; {
		parts, next, err := s.contents.data(off)
		if err != nil {
			return fmt.Errorf("look for data after byte %d: %w", off, err)
		}
		for _, part := range parts {
			started = max(started, part.start/s.grain*s.grain)
			for end := min(roundUp(part.end, s.grain), s.Size); started < end && ctx.Err() == nil; {
				select {
				case buffer := <-buffers:
					p := piece{started, buffer[:min(end-started, pieceSize)], make(chan error, 1)}
					go func() {
						_, err := s.contents.ReadAt(p.data, p.off)
						p.read <- err
					}()
					pieces <- p
					started += int64(len(p.data))
				case <-ctx.Done():
				}
			}
		}
		off = max(next, started)
	}
	return ctx.Err()
}
