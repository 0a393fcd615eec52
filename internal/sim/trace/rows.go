package trace

import (
	"bytes"
	"fmt"
	"slices"
)

// tableFormat reads the rows of delimited text.
type tableFormat struct {
	delimiter byte
	columns   []column
	required  int // columns that a line must reach; the rest are trailing delimiters
	unit      Unit
	loose     int    // the column, from 1, that may contain the delimiter, or 0
	open      bool   // more columns may follow
	header    []byte // comes again where files were joined; may be nil

	row    fields
	joined []byte
	device deviceName
}

func (t *tableFormat) parse(l line) (rec record, ok bool, err error) {
	if bytes.Equal(l.text, t.header) {
		return rec, false, nil
	}
	t.split(l.text)
	// The traces of the LIRS paper have lines of one star among their keys.
	if t.required == 1 && t.row.filled() == 1 && is(t.row[0], "*") {
		return rec, false, nil
	}
	if len(t.row) < t.required || t.row.filled() > len(t.columns) && !t.open {
		return rec, false, fmt.Errorf("want %d columns, found %d", t.required, t.row.filled())
	}
	rec.device = t.device[:0]
	for i, c := range t.columns[:t.required] {
		if err := c.read(t.row[i], &rec); err != nil {
			return rec, false, fmt.Errorf("column %d: %w", i+1, err)
		}
	}
	t.device = rec.device
	rec.key, err = t.unit.key(rec.key)
	return rec, err == nil, err
}

// split gives any surplus of columns to the loose one.
func (t *tableFormat) split(text []byte) {
	t.row = t.row.columns(text, t.delimiter)
	surplus := t.row.filled() - len(t.columns)
	if t.loose == 0 || surplus <= 0 {
		return
	}
	t.joined = append(t.joined[:0], t.row[t.loose-1]...)
	for _, part := range t.row[t.loose : t.loose+surplus] {
		t.joined = append(append(t.joined, t.delimiter), part...)
	}
	t.row[t.loose-1] = t.joined
	t.row = slices.Delete(t.row, t.loose, t.loose+surplus)
}
