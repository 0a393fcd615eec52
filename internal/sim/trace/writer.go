package trace

import (
	"bufio"
	"fmt"
	"io"
	"strconv"
)

// Writer writes a trace in thinbd's own format. It buffers, and is not safe for
// concurrent use. Once the destination fails, every call returns that error.
type Writer struct {
	dst  *bufio.Writer
	line [64]byte
}

// NewWriter starts a trace. Nothing reaches dst before a Flush or a full buffer.
func NewWriter(dst io.Writer) *Writer {
	w := &Writer{dst: bufio.NewWriterSize(dst, bufferSize)}
	_, _ = w.dst.WriteString(thinbdHeader + "\n") // fits the empty buffer
	return w
}

// Write adds an access to a leaf page. Its time may count from any moment
// before the first.
func (w *Writer) Write(req Request) error {
	if req.Time < 0 {
		return fmt.Errorf("cannot trace a request at the negative time %v", req.Time)
	}
	op := " R "
	if req.Write {
		op = " W "
	}
	return w.finish(append(strconv.AppendInt(w.line[:0], int64(req.Time), 10), op...), req.Key)
}

// Dropped notes that n accesses were lost at this point.
func (w *Writer) Dropped(n uint64) error {
	if n == 0 {
		return nil
	}
	return w.finish(append(w.line[:0], "dropped "...), n)
}

func (w *Writer) finish(start []byte, last uint64) error {
	_, err := w.dst.Write(append(strconv.AppendUint(start, last, 10), '\n'))
	return err
}

// Flush writes out what is buffered.
func (w *Writer) Flush() error { return w.dst.Flush() }
