package stream

import (
	"bufio"
	"io"

	"github.com/cespare/xxhash/v2"
)

// bufferSize gathers small records. Longer data passes the buffer by.
const bufferSize = 64 << 10

// Writer writes one stream. After an error, every later call fails too.
type Writer struct {
	out  *bufio.Writer
	hash *xxhash.Digest
}

// NewWriter begins a stream. Nothing reaches w before its buffer is full, or Close.
func NewWriter(w io.Writer, h Header) *Writer {
	s := &Writer{bufio.NewWriterSize(w, bufferSize), xxhash.New()}
	b := appendName(appendName([]byte(banner), tagFrom, h.From), tagTo, h.To)
	for range 2 {
		b = le.AppendUint64(append(b, tagSize), uint64(h.Size))
	}
	_ = s.put(b) // a bufio.Writer keeps its error
	return s
}

func appendName(b []byte, t tag, name string) []byte {
	if name == "" {
		return b
	}
	return append(le.AppendUint32(append(b, t), uint32(len(name))), name...)
}

func (w *Writer) put(p []byte) error {
	_, _ = w.hash.Write(p) // it never fails
	_, err := w.out.Write(p)
	return err
}

func (w *Writer) putRange(t tag, off, length int64) error {
	return w.put(le.AppendUint64(le.AppendUint64([]byte{t}, uint64(off)), uint64(length)))
}

// Data says that the disk has p at off.
func (w *Writer) Data(p []byte, off int64) error {
	if err := w.putRange(tagData, off, int64(len(p))); err != nil {
		return err
	}
	return w.put(p)
}

// Zero says that a part of the disk is a hole.
func (w *Writer) Zero(off, length int64) error { return w.putRange(tagZero, off, length) }

// Close ends the stream. Without it, every reader finds the stream cut short.
func (w *Writer) Close(t Trailer) error {
	b := append(append(append([]byte{tagEnd}, trailerMagic...), t.FromID[:]...), t.ToID[:]...)
	_ = w.put(le.AppendUint64(b, uint64(t.Created))) // as in NewWriter
	_ = w.put(le.AppendUint64(nil, w.hash.Sum64()))
	return w.out.Flush()
}
