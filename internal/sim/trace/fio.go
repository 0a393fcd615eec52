package trace

import (
	"bytes"
	"errors"
	"math"
	"time"
)

func detectFio(sample []line) (*textTrace, error) {
	l, words := findHeader(sample, "fio", "version")
	if len(words) < 4 || !bytes.HasPrefix(bytes.ToLower(words[3]), []byte("iolog")) {
		return nil, nil
	}
	if len(words) > 4 || !is(words[3], "iolog") {
		return nil, l.wrap(errors.New(`want nothing after "iolog"`))
	}
	t := &textTrace{name: formatFio, from: l.number + 1, hasWrites: true, hasDevices: true}
	switch string(words[2]) {
	case "2":
		t.format = &fioFormat{}
	case "3":
		t.format, t.tick = &fioFormat{timed: true}, time.Microsecond
	default:
		return nil, l.wrap(errors.New("only versions 2 and 3 of fio's iolog can be read"))
	}
	return t, nil
}

// fioFormat reads "FILE ACTION" and "FILE ACTION OFFSET LENGTH". Version 3
// puts a time before each.
type fioFormat struct {
	timed bool
	words fields
	file  deviceName
	// The times of the latest request, and of the last before this run.
	latest, earlierRuns uint64
}

var errFioLine = errors.New("want a file and add, open or close, or a file, an action, an offset and a length")

func (f *fioFormat) parse(l line) (rec record, ok bool, err error) {
	f.words = f.words.words(l.text)
	w := f.words
	// fio appends to a log that exists, header and all, and counts time from 0 again.
	if f.timed && w.are("fio", "version", "3", "iolog") || !f.timed && w.are("fio", "version", "2", "iolog") {
		f.earlierRuns = f.latest
		return rec, false, nil
	}
	if f.timed {
		if rec.ticks, err = number("time", w[0]); err != nil {
			return rec, false, err
		}
		rec.ticks += min(f.earlierRuns, math.MaxUint64-rec.ticks)
		w = w[1:]
	}
	// A file's name can be several words, so the rest is found from the end.
	n := len(w)
	if n >= 2 && (is(w[n-1], "add") || is(w[n-1], "open") || is(w[n-1], "close")) {
		return rec, false, nil
	}
	if n < 4 {
		return rec, false, errFioLine
	}
	offset, err := number("offset", w[n-2])
	if err != nil {
		return rec, false, err
	}
	if _, err := number("length", w[n-1]); err != nil {
		return rec, false, err
	}
	switch action := w[n-3]; {
	case is(action, "read"), is(action, "write"):
		rec.key, rec.write = offset/sectorSize, is(action, "write")
		f.file = append(f.file[:0], w[0]...)
		for _, word := range w[1 : n-3] {
			f.file = append(append(f.file, ' '), word...)
		}
		rec.device, f.latest = f.file, rec.ticks
		return rec, true, nil
	case is(action, "trim"), is(action, "sync"), is(action, "datasync"), is(action, "sync_file_range"), is(action, "wait"):
		return rec, false, nil
	}
	return rec, false, errors.New("the action is none of read, write, trim, sync, datasync and wait")
}
