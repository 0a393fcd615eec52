package trace

import (
	"errors"
	"time"
)

// thinbdHeader is the first line of thinbd's own format. Every other line is
// one of these, and counts only once its newline is written:
//
//	NANOSECONDS R KEY
//	NANOSECONDS W KEY
//	dropped COUNT
const thinbdHeader = "thinbd trace 1"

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
