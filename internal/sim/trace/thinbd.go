package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"
)

// thinbdHeader is the first line of thinbd's own format. Every other line is
// one of these, and counts only once its newline is written:
//
//	NANOSECONDS R KEY
//	NANOSECONDS W KEY
//	dropped COUNT
const thinbdHeader = "thinbd trace 1"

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

func detectThinbd(sample []line, dropped *uint64) (*textTrace, error) {
	l, words := findHeader(sample, "thinbd", "trace")
	if len(words) != 3 || !isDecimal(words[2]) {
		return nil, nil
	}
	if !is(words[2], "1") {
		return nil, l.wrap(errors.New("this thinbd reads only version 1 of its trace format"))
	}
	return &textTrace{name: formatThinbd, format: &thinbdFormat{dropped: dropped}, from: l.number + 1, tick: time.Nanosecond, hasWrites: true}, nil
}

type thinbdFormat struct {
	words   fields
	dropped *uint64
}

func (f *thinbdFormat) parse(l line) (rec record, ok bool, err error) {
	if !l.ended {
		return rec, false, ErrCutShort
	}
	f.words = f.words.words(l.text)
	w := f.words
	switch {
	case len(w) == 3 && (is(w[1], "r") || is(w[1], "w")):
		rec.write = is(w[1], "w")
		if rec.ticks, err = number("time", w[0]); err != nil {
			return rec, false, err
		}
		rec.key, err = number("key", w[2])
		return rec, true, err
	case len(w) == 2 && is(w[0], "dropped"):
		n, err := number("count", w[1])
		if *f.dropped+n < n {
			return rec, false, errors.New("the dropped accesses add up to more than 2^64-1")
		}
		*f.dropped += n
		return rec, false, err
	}
	return rec, false, errors.New(`want "TIME R KEY", "TIME W KEY" or "dropped COUNT"`)
}
