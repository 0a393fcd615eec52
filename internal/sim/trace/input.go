package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

const (
	// bufferSize bounds both a line and how far detection looks.
	bufferSize = 64 << 10
	// maxZstdWindow is the most that the zstd command accepts by default.
	maxZstdWindow = 128 << 20
)

// unsupported lists the containers that are worth a message of their own.
var unsupported = []struct {
	name   string
	offset int
	magic  string
}{
	{"an xz file", 0, "\xfd7zXZ\x00"},
	{"a bzip2 file", 4, "1AY&SY"},
	{"an lz4 file", 0, "\x04\x22\x4d\x18"},
	{"a zip archive", 0, "PK\x03\x04"},
	{"a tar archive", 257, "ustar\x00"},
	{"a tar archive", 257, "ustar  \x00"},
}

// input is a trace's bytes after decompression.
type input struct {
	*bufio.Reader
	zstd *zstd.Decoder // nil unless in use
}

func openInput(src io.Reader) (*input, error) {
	in := &input{Reader: buffer(src)}
	start, err := head(in.Reader)
	if err != nil {
		return nil, err
	}
	switch {
	case isZstd(start):
		in.zstd, err = zstd.NewReader(in.Reader, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
		if err != nil {
			return nil, decompressError("zstd", err)
		}
		in.Reader = buffer(decompressor{"zstd", in.zstd})
	case bytes.HasPrefix(start, []byte("\x1f\x8b")) && (len(start) == 2 || start[2] == 8):
		plain, err := gzip.NewReader(in.Reader)
		if err != nil {
			return nil, decompressError("gzip", err)
		}
		in.Reader = buffer(decompressor{"gzip", plain})
	}
	return in, nil
}

func (in *input) close() {
	if in.zstd != nil {
		in.zstd.Close()
	}
}

// isZstd also knows the skippable frame that pzstd starts with.
func isZstd(start []byte) bool {
	return len(start) >= 4 &&
		(string(start[:4]) == "\x28\xb5\x2f\xfd" || start[0]&0xf0 == 0x50 && string(start[1:4]) == "\x2a\x4d\x18")
}

func checkContainer(start []byte) error {
	for _, c := range unsupported {
		if len(start) > c.offset && bytes.HasPrefix(start[c.offset:], []byte(c.magic)) {
			return fmt.Errorf("this is %s, and only zstd and gzip are read directly: unpack it first", c.name)
		}
	}
	return nil
}

// head returns the first bufferSize bytes, or all if there are fewer, without
// consuming them.
func head(r *bufio.Reader) ([]byte, error) {
	start, err := r.Peek(bufferSize)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return start, err
}

func buffer(r io.Reader) *bufio.Reader {
	return bufio.NewReaderSize(&stickyReader{src: r}, bufferSize)
}

// stickyReader repeats its source's first error, which bufio reports only
// once. Without it, the end of input from a terminal would be lost to a Peek.
type stickyReader struct {
	src io.Reader
	err error
}

func (s *stickyReader) Read(p []byte) (n int, err error) {
	if s.err == nil {
		n, s.err = s.src.Read(p)
	}
	return n, s.err
}

// decompressor words the errors of a zstd or gzip stream.
type decompressor struct {
	name string
	src  io.Reader
}

func (d decompressor) Read(p []byte) (int, error) {
	n, err := d.src.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = decompressError(d.name, err)
	}
	return n, err
}

func decompressError(name string, err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
		return fmt.Errorf("the %s data is truncated", name)
	}
	if errors.Is(err, zstd.ErrWindowSizeExceeded) {
		return fmt.Errorf("cannot decompress the zstd data: %w, as the limit is %d MiB; unpack it with `zstd -d --long=31`", err, maxZstdWindow>>20)
	}
	return fmt.Errorf("cannot decompress the %s data: %w", name, err)
}
