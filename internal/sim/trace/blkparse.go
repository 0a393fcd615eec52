package trace

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"time"
)

// The words of an event in blkparse's default output, such as
//
//	8,0  1  17  0.000412003  981  Q  WS 2048 + 8 [fio]
const (
	blkMajor = iota
	blkMinor
	blkCPU
	blkSequence
	blkTime
	blkPID
	blkAction
	blkFlags
	blkSector
	blkPlus
	blkCount
)

func detectBlkparse(sample []line) (*textTrace, error) {
	f := &blkparseFormat{}
	from := 0
	var seen [256]bool
	for _, l := range sample {
		f.words = f.words.words(l.text)
		_, isEvent := eventTime(f.words)
		if from == 0 && (isEvent || !mayBeTitle(l.text)) {
			from = l.number
		}
		if isEvent && len(f.words[blkAction]) == 1 {
			seen[f.words[blkAction][0]] = true
		}
	}
	// A request is queued, then issued, then completed. blktrace can be told
	// to leave any of these out.
	for _, f.action = range []byte("QDC") {
		if seen[f.action] {
			return &textTrace{name: formatBlkparse, format: f, from: from, tick: time.Nanosecond, hasWrites: true, hasDevices: true}, nil
		}
	}
	return nil, nil
}

// eventTime returns the time in nanoseconds, if the words are an event.
func eventTime(w fields) (uint64, bool) {
	if len(w) <= blkFlags || isDigit(w[blkAction][0]) || len(w[blkAction]) > 2 {
		return 0, false
	}
	for _, i := range [...]int{blkMajor, blkMinor, blkCPU, blkSequence, blkPID} {
		if !isDecimal(w[i]) {
			return 0, false
		}
	}
	whole, fraction, _ := bytes.Cut(w[blkTime], []byte("."))
	seconds, okSeconds := decimal(whole)
	nanos, okNanos := decimal(fraction)
	if !okSeconds || !okNanos || len(fraction) > 9 || seconds >= math.MaxUint64/uint64(time.Second) {
		return 0, false
	}
	for range 9 - len(fraction) {
		nanos *= 10
	}
	return seconds*uint64(time.Second) + nanos, true
}

// blkparseFormat makes a request of each read or write with one action.
type blkparseFormat struct {
	action    byte
	inSummary bool
	words     fields
	device    deviceName
}

func (f *blkparseFormat) parse(l line) (rec record, ok bool, err error) {
	f.words = f.words.words(l.text)
	w := f.words
	if rec.ticks, ok = eventTime(w); !ok {
		if f.isSummary(l.text) {
			return rec, false, nil
		}
		return rec, false, errors.New("this is neither a blkparse event nor part of its summary")
	}
	f.inSummary = false
	if len(w[blkAction]) != 1 || w[blkAction][0] != f.action {
		return rec, false, nil
	}
	rec.write = slices.Contains(w[blkFlags], 'W')
	if !rec.write && !slices.Contains(w[blkFlags], 'R') || movesNoSectors(w[blkSector:]) {
		return rec, false, nil
	}
	if len(w) <= blkCount || !is(w[blkPlus], "+") {
		return rec, false, errors.New(`want "SECTOR + COUNT" after the flags`)
	}
	if rec.key, err = number("sector", w[blkSector]); err != nil {
		return rec, false, err
	}
	f.device = f.device[:0].add(w[blkMajor]).add(w[blkMinor])
	rec.device = f.device
	count, err := number("sector count", w[blkCount])
	return rec, count > 0, err
}

// movesNoSectors knows a flush or a pass-through command by what follows its
// flags: at most one number, then a bracket.
func movesNoSectors(rest fields) bool {
	if len(rest) > 1 && isDecimal(rest[0]) {
		rest = rest[1:]
	}
	return len(rest) > 0 && (rest[0][0] == '[' || rest[0][0] == '(')
}

// isSummary follows the blocks of statistics. Each has a heading, such as
// "CPU0 (sda):" or "fio (981)", above lines of "Name: value".
func (f *blkparseFormat) isSummary(text []byte) bool {
	w := f.words
	if isDigit(w[0][0]) {
		return false
	}
	last := bytes.TrimSuffix(w[len(w)-1], []byte(":"))
	if bytes.HasSuffix(last, []byte(")")) && bytes.IndexByte(text, '(') > 0 || w.are("throughput") {
		f.inSummary = true
		return true
	}
	return w.are("input", "file") || f.inSummary && bytes.IndexByte(text, ':') > 0
}
