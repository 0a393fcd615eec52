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
