package trace

import (
	"cmp"
	"errors"
	"fmt"
	"time"
)

const (
	formatThinbd    = "thinbd"
	formatFio       = "fio"
	formatBlkparse  = "blkparse"
	formatDelimited = "delimited"
)

// Formats lists the names that Options.Format accepts.
func Formats() []string {
	names := []string{formatThinbd, formatFio, formatBlkparse}
	for _, l := range layouts {
		names = append(names, l.name)
	}
	names = append(names, formatDelimited)
	for _, f := range binaryFormats {
		names = append(names, f.name)
	}
	return names
}

// textTrace is what detection learns about text.
type textTrace struct {
	name       string
	format     lineFormat
	from       int           // the number of the first line to parse
	tick       time.Duration // 0 without times
	hasWrites  bool
	hasDevices bool
	textKeys   bool
	isTable    bool
}

// detect sets the reader's parser, tick and info.
func (r *Reader) detect(opts Options) error {
	start, err := head(r.input.Reader)
	if err != nil {
		return err
	}
	if len(start) == 0 {
		return errors.New("the trace is empty")
	}
	if err := checkContainer(start); err != nil {
		return err
	}
	// Binary formats go first, since their first bytes can look like a byte-order mark.
	for _, f := range binaryFormats {
		if opts.Format == f.name || opts.Format == "" && f.matches(start) {
			r.parser, r.tick = &binaryParser{src: r.input.Reader, format: f}, f.tick
			r.info = Info{Format: f.name, HasTimes: true, HasWrites: f.hasWrites}
			return cmp.Or(refuseColumn(opts, f.name), refuseDevice(opts, f.name))
		}
	}

	lines := newLineReader(r.input.Reader, start)
	sample, err := lines.sample()
	if err != nil {
		return err
	}
	t, err := detectText(sample, opts, &r.info.Dropped)
	if err != nil {
		return err
	}
	var rows lineSource = lines
	if t.isTable {
		rows = &totalsFilter{src: lines}
	}
	r.parser, r.tick = &textParser{lines: rows, format: t.format, from: t.from}, t.tick
	r.info = Info{Format: t.name, HasTimes: t.tick != 0, HasWrites: t.hasWrites, Leaves: t.name == formatThinbd, TextKeys: t.textKeys}
	if !t.hasDevices {
		return refuseDevice(opts, t.name)
	}
	return nil
}

func detectText(sample []line, opts Options, dropped *uint64) (textTrace, error) {
	for _, f := range []struct {
		name, mark string
		detect     func([]line) (*textTrace, error) // nil if the mark is absent
	}{
		{formatThinbd, `"` + thinbdHeader + `" line`, func(s []line) (*textTrace, error) { return detectThinbd(s, dropped) }},
		{formatFio, `"fio version N iolog" line`, detectFio},
		{formatBlkparse, "event in blkparse's default format", detectBlkparse},
	} {
		if opts.Format != "" && opts.Format != f.name {
			continue
		}
		switch t, err := f.detect(sample); {
		case err != nil:
			return textTrace{}, err
		case t != nil:
			return *t, refuseColumn(opts, f.name)
		case opts.Format != "":
			return textTrace{}, sample[0].wrap(fmt.Errorf("the trace starts with no %s", f.mark))
		}
	}
	return detectTable(sample, opts)
}

func refuseColumn(opts Options, format string) error {
	if opts.Column != 0 {
		return fmt.Errorf("--column is for delimited text, and this trace's format is %s", format)
	}
	if opts.Unit != "" {
		return fmt.Errorf("--unit is for delimited text, and this trace's format is %s", format)
	}
	return nil
}

func refuseDevice(opts Options, format string) error {
	if opts.Device != "" {
		return fmt.Errorf("this trace (format %s) names no devices: leave out --device", format)
	}
	return nil
}
