package trace

import (
	"fmt"
	"slices"
)

// detectTable takes the first layout that the header or the values match, and
// reads any other table as delimited.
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
