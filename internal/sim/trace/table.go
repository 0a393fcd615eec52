package trace

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// sampleRows is how many lines of delimited text decide its shape and layout.
const sampleRows = 256

// shape is how a line divides into columns.
type shape struct {
	delimiter byte
	filled    int // columns up to the last that is not empty
}

func shapeOf(text []byte) shape {
	// The keys of a cache can contain any of the other delimiters, and commas.
	if isCacheRequest(fields(nil).columns(text, ',')) {
		return shape{',', twitterColumns}
	}
	// A comma comes late because it can also be a decimal point.
	for _, delimiter := range []byte("\t;|,") {
		if row := fields(nil).columns(text, delimiter); row.filled() > 1 {
			return shape{delimiter, row.filled()}
		}
	}
	if last := bytes.TrimSpace(text); len(last) > 0 && strings.IndexByte(";|,", last[len(last)-1]) >= 0 {
		return shape{last[len(last)-1], 1}
	}
	return shape{' ', fields(nil).columns(text, ' ').filled()}
}

// table is the start of delimited text, before its layout is known.
type table struct {
	shape
	width  int      // columns, with those that are often empty
	header []string // nil if there is none
	first  line     // the header, or else the first row
	rows   []line
}

func newTable(sample []line) (*table, error) {
	sample = withoutTotals(sample[:min(len(sample), sampleRows)])
	t := &table{}
	var typical fields
	votes := map[shape]int{}
	for _, l := range sample {
		if !bytes.ContainsAny(l.text, "0123456789") || isComment(l.text) {
			continue
		}
		s := shapeOf(l.text)
		votes[s]++
		// A tie goes to the earliest line that is surely a record.
		if votes[s] > votes[t.shape] || votes[s] == votes[t.shape] && mayBeTitle(t.first.text) {
			t.shape, t.first, typical = s, l, fields(nil).columns(l.text, s.delimiter)
		}
	}
	t.width = len(typical)

	titles, keyNamed := 0, false
	for _, l := range sample {
		// Once a header has named the key, odd lines below it are bad records.
		if keyNamed && !isComment(l.text) || !t.isTitle(l.text, typical) {
			break
		}
		titles++
		if names := t.names(l.text); names != nil && !keyNamed {
			t.header, t.first = names, l
			keyNamed = slices.ContainsFunc(names, func(name string) bool { return name == "offset" || slices.Contains(keyNames, name) })
		}
	}
	if t.filled == 0 || titles == len(sample) || titles > maxTitles {
		return nil, sample[0].wrap(fmt.Errorf("found no requests in any known format (%s)", strings.Join(Formats(), ", ")))
	}
	t.rows = sample[titles:]
	if t.header == nil {
		t.first = t.rows[0]
	}
	return t, nil
}

// names reads a line as a header. It returns nil if the width is wrong.
func (t *table) names(text []byte) []string {
	row := fields(nil).columns(bytes.TrimLeft(text, "#"), t.delimiter)
	if n := row.filled(); n < t.filled || n > t.width {
		return nil
	}
	var names []string
	for _, name := range row[:row.filled()] {
		names = append(names, lettersOf(name))
	}
	return names
}

// isTitle tells a title or header from a record, which has numbers in most of
// the columns where a typical one does.
func (t *table) isTitle(text []byte, typical fields) bool {
	if !mayBeTitle(text) {
		return false
	}
	if t.filled == 0 || isComment(text) {
		return true
	}
	row := fields(nil).columns(text, t.delimiter)
	numbers, shared := 0, 0
	for i, field := range typical {
		if isDecimal(field) {
			numbers++
			if i < len(row) && isDecimal(row[i]) {
				shared++
			}
		}
	}
	return shared == 0 || 2*shared < numbers
}

func lettersOf(name []byte) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsLetter(r) {
			return -1
		}
		return unicode.ToLower(r)
	}, string(name))
}

func detectTable(sample []line, opts Options) (textTrace, error) {
	t, err := newTable(sample)
	if err != nil {
		return textTrace{}, err
	}
	for _, l := range layouts {
		if opts.Format != "" && opts.Format != l.name {
			continue
		}
		columns := t.arrange(l)
		guessed := columns == nil && opts.Format == ""
		if columns == nil && (opts.Format != "" || t.fits(l)) {
			columns = l.columns
		}
		if columns == nil {
			continue
		}
		key := 1 + slices.IndexFunc(columns, column.isKey)
		if opts.Column != 0 && opts.Column != key {
			if opts.Format == "" {
				continue
			}
			return textTrace{}, fmt.Errorf("the %s format has its key in column %d, not %d: give only one of --format and --column", l.name, key, opts.Column)
		}
		switch isText := columns[key-1].role == roleTextKey; {
		case isText && opts.Unit != "":
			return textTrace{}, fmt.Errorf("the keys of the %s format are text, which has no unit: leave out --unit", l.name)
		case opts.Unit != "":
			l.unit = opts.Unit
		case guessed && l.unit == "" && !isText:
			// Values alone are too weak a reason to take an "offset" for sectors.
			if l.unit, err = t.unitOf(key, ""); err != nil {
				return textTrace{}, err
			}
		}
		return t.trace(l, t.format(l, columns)), nil
	}
	return t.delimited(opts)
}

func (t *table) trace(l layout, format *tableFormat) textTrace {
	return textTrace{
		name: l.name, format: format, from: t.rows[0].number, tick: l.tick, hasWrites: l.hasWrites, isTable: true,
		hasDevices: slices.ContainsFunc(format.columns, column.isDevice),
		textKeys:   slices.ContainsFunc(format.columns, func(c column) bool { return c.role == roleTextKey }),
	}
}

func (t *table) format(l layout, columns []column) *tableFormat {
	f := &tableFormat{delimiter: t.delimiter, columns: columns, required: len(columns), unit: l.unit, open: l.open}
	if l.loose != "" {
		f.loose = 1 + slices.IndexFunc(columns, func(c column) bool { return c.name == l.loose })
	}
	if t.header != nil {
		f.header = t.first.text
	}
	return f
}

// arrange returns the layout's columns in the header's order, or nil unless
// the header names each of them once.
func (t *table) arrange(l layout) []column {
	columns := make([]column, len(t.header))
	for _, c := range l.columns {
		i := slices.Index(t.header, c.name)
		if i < 0 || slices.Contains(t.header[i+1:], c.name) || len(l.columns) == 1 && len(t.header) > 1 {
			return nil
		}
		columns[i] = c
	}
	return columns
}

// fits reports whether the values alone show the layout. A header that names
// a key elsewhere, or any of the layout's columns elsewhere, overrules them.
func (t *table) fits(l layout) bool {
	if t.filled < len(l.columns) || t.filled > len(l.columns) && (t.header != nil || l.loose == "" && !l.open) {
		return false
	}
	for i, name := range t.header {
		c := l.columns[i%len(l.columns)]
		known := slices.ContainsFunc(l.columns, func(c column) bool { return c.name == name })
		if c.isDevice() && !l.anyHeader && name != c.name && !slices.Contains(deviceNames, name) {
			return false
		}
		_, isAddress := addressHeading(name)
		if name != c.name && (known || (isAddress || slices.Contains(keyNames, name)) && !c.isKey()) {
			return false
		}
	}
	var rows []fields
	damaged := 0
	for _, row := range t.rows {
		format := t.format(l, l.columns)
		rec, ok, err := format.parse(row)
		if l.marks != nil && format.row.filled() == len(l.columns) && l.marks(format.row) {
			return true
		}
		if err != nil {
			damaged++
		} else if ok && !rec.unanswered {
			rows = append(rows, format.row)
		}
	}
	return l.fits != nil && len(rows) >= max(damaged, 1) && l.fits(rows, damaged)
}
