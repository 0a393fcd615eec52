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

// keyNames are the headings that can only mean the key. "offset" does not give
// its unit, and "id" is as often the number of the row.
var keyNames = []string{"lbn", "lba", "sector", "block", "blocknumber", "key", "objid", "page"}

// shape is how a line divides into columns.
type shape struct {
	delimiter byte
	filled    int // columns up to the last that is not empty
}

func shapeOf(text []byte) shape {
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
	sample = sample[:min(len(sample), sampleRows)]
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
		if columns == nil && (opts.Format != "" || t.fits(l)) {
			columns = l.columns
		}
		if columns == nil {
			continue
		}
		key := 1 + slices.IndexFunc(columns, func(c column) bool { return c.role == roleKey || c.role == roleOffset })
		if opts.Column == 0 || opts.Column == key {
			return textTrace{l.name, t.format(columns), t.rows[0].number, l.tick, l.hasWrites}, nil
		}
		if opts.Format != "" {
			return textTrace{}, fmt.Errorf("the %s format has its key in column %d, not %d: give only one of --format and --column", l.name, key, opts.Column)
		}
	}

	key := opts.Column
	if key == 0 {
		key = t.keyColumn()
	}
	switch {
	case key == 0:
		return textTrace{}, fmt.Errorf("%w: line %d is %s; choose one with --column, from 1 to %d",
			ErrAmbiguousColumn, t.first.number, quote(t.first.text), t.filled)
	case key > t.width:
		return textTrace{}, t.first.wrap(fmt.Errorf("there is no column %d, only %d", key, t.width))
	}
	columns := make([]column, t.width)
	columns[key-1] = column{"key", roleKey}
	format := t.format(columns)
	format.required = max(t.filled, key)
	return textTrace{name: formatDelimited, format: format, from: t.rows[0].number}, nil
}

func (t *table) format(columns []column) *tableFormat {
	return &tableFormat{delimiter: t.delimiter, columns: columns, required: len(columns)}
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
	if t.filled != len(l.columns) {
		return false
	}
	for i, name := range t.header {
		c := l.columns[i%len(l.columns)]
		known := slices.ContainsFunc(l.columns, func(c column) bool { return c.name == name })
		if name != c.name && (known || slices.Contains(keyNames, name) && c.role != roleKey) {
			return false
		}
	}
	var rows []fields
	for _, row := range t.rows {
		format := t.format(l.columns)
		_, _, err := format.parse(row)
		if l.marks != nil && format.row.filled() == len(l.columns) && l.marks(format.row) {
			return true
		}
		if err == nil {
			rows = append(rows, format.row)
		}
	}
	damaged := len(t.rows) - len(rows)
	return l.fits != nil && len(rows) >= damaged && l.fits(rows, damaged)
}

// keyColumn returns the only column that can be the key, from 1, or 0.
func (t *table) keyColumn() int {
	if t.filled == 1 {
		return 1
	}
	key := 0
	for i, name := range t.header {
		if slices.Contains(keyNames, name) {
			if key != 0 {
				return 0
			}
			key = i + 1
		}
	}
	return key
}
