package trace

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

var (
	// keyNames are the headings that can only mean the key. "id" is as often the
	// number of the row.
	keyNames = []string{"lbn", "lba", "sector", "block", "blocknumber", "key", "objid", "page"}
	// deviceNames are the headings that can only mean the device.
	deviceNames = []string{
		"device", "deviceid", "devicenumber", "dev", "devno", "disk", "diskid", "disknumber", "lun", "volume", "volumeid", "asu",
	}
)

// delimited reads a table in no known layout: one column of keys, and any
// that the header calls a device.
func (t *table) delimited(opts Options) (textTrace, error) {
	key := opts.Column
	if key == 0 {
		key = t.keyColumn()
	}
	switch {
	case key == 0:
		return textTrace{}, fmt.Errorf("%w: line %d is %s; choose one with --column, from 1 to %d, and say what it counts with --unit",
			ErrAmbiguousColumn, t.first.number, quote(t.first.text), t.filled)
	case key > t.width:
		return textTrace{}, t.first.wrap(fmt.Errorf("there is no column %d, only %d", key, t.width))
	}
	unit, err := t.unitOf(key, opts.Unit)
	if err != nil {
		return textTrace{}, err
	}
	columns := make([]column, t.width)
	for i, name := range t.header {
		if i < t.filled && slices.Contains(deviceNames, name) {
			columns[i] = column{name, roleDeviceText}
			if t.mostly(i+1, isDecimal) {
				columns[i].role = roleDevice
			}
		}
	}
	columns[key-1] = column{"key", roleKey}
	if unit == "" && t.holdsText(key) {
		columns[key-1].role = roleTextKey
	}
	format := t.format(layout{unit: unit}, columns)
	format.required = max(t.filled, key)
	return t.trace(layout{name: formatDelimited}, format), nil
}

// heading returns the name of a column, from 1, or "".
func (t *table) heading(column int) string {
	if column > len(t.header) {
		return ""
	}
	return t.header[column-1]
}

// keyColumn returns the only column that can be the key, from 1, or 0.
func (t *table) keyColumn() int {
	if t.filled == 1 {
		return 1
	}
	var keys, addresses []int
	for i, name := range t.header {
		if slices.Contains(keyNames, name) {
			keys = append(keys, i+1)
		} else if _, ok := addressHeading(name); ok {
			addresses = append(addresses, i+1)
		}
	}
	if len(keys) == 0 {
		keys = addresses
	}
	if len(keys) != 1 {
		return 0
	}
	return keys[0]
}

// unitOf returns the unit that the user gave, or else the one in the heading.
func (t *table) unitOf(column int, given Unit) (Unit, error) {
	if given != "" {
		return given, nil
	}
	unit, isAddress := addressHeading(t.heading(column))
	if isAddress && unit == "" {
		return "", fmt.Errorf("%w: line %d is %s, and the heading of column %d does not say; add --unit bytes, --unit sectors or --unit blocks",
			ErrAmbiguousUnit, t.first.number, quote(t.first.text), column)
	}
	return unit, nil
}

// holdsText reports whether a column has mostly names. A column of numbers that
// are damaged, or spelled another way, must be refused and not taken for names.
func (t *table) holdsText(column int) bool {
	if name := t.heading(column); name != "key" && name != "objid" && slices.Contains(keyNames, name) {
		return false
	}
	return t.mostly(column, isName)
}

// mostly reports whether a test holds for a column, from 1, in most sampled rows.
func (t *table) mostly(column int, test func(field []byte) bool) bool {
	passed := 0
	for _, l := range t.rows {
		if row := fields(nil).columns(l.text, t.delimiter); column <= len(row) && test(row[column-1]) {
			passed++
		}
	}
	return 2*passed > len(t.rows)
}

func isName(field []byte) bool {
	text := strings.ToLower(strings.ReplaceAll(string(field), ",", "."))
	_, err := strconv.ParseFloat(text, 64)
	return err != nil && bytes.ContainsFunc(field, unicode.IsLetter) && !strings.HasPrefix(text, "0x") && !slices.Contains(missingValues, text)
}
