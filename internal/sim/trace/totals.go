package trace

import (
	"bytes"
	"slices"
)

// maxTotals is how many rows of totals may end a table.
const maxTotals = 8

// totalLabels are the first words of the rows that a spreadsheet adds below a table.
var totalLabels = []string{"total", "totals", "subtotal", "grand", "sum", "average", "mean", "count"}

func isTotals(text []byte) bool {
	for len(text) > 0 && isSeparator[text[0]] {
		text = text[1:]
	}
	if len(text) == 0 || isDigit(text[0]) {
		return false
	}
	end := 0
	for end < len(text) && !isSeparator[text[end]] {
		end++
	}
	label := bytes.TrimSuffix(text[:end], []byte(":"))
	return slices.ContainsFunc(totalLabels, func(word string) bool { return is(label, word) })
}

// withoutTotals leaves at least one line.
func withoutTotals(lines []line) []line {
	for len(lines) > 1 && isTotals(lines[len(lines)-1].text) {
		lines = lines[:len(lines)-1]
	}
	return lines
}

// totalsFilter drops the rows of totals that end a table. Such a row anywhere
// else is passed on, since its label may be the name of a host or a key.
type totalsFilter struct {
	src  lineSource
	held []line // read ahead to see whether the table ends
}

func (f *totalsFilter) next() (line, error) {
	for len(f.held) == 0 || len(f.held) <= maxTotals && isTotals(f.held[len(f.held)-1].text) {
		l, err := f.src.next()
		if err != nil || len(f.held) == 0 && !isTotals(l.text) {
			return l, err
		}
		l.text = bytes.Clone(l.text)
		f.held = append(f.held, l)
	}
	l := f.held[0]
	f.held = f.held[1:]
	return l, nil
}
