package main

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// table is a Markdown table whose first column names the rows.
type table struct {
	header []string
	rows   [][]string
}

func newTable(header ...string) *table { return &table{header: header} }

func (t *table) add(row ...string) { t.rows = append(t.rows, row) }

// print prints nothing if there are no rows.
func (t *table) print() {
	if len(t.rows) > 0 {
		fmt.Print("\n", t)
	}
}

// String pads the cells, so that the table reads well in a terminal too.
func (t *table) String() string {
	widths := make([]int, len(t.header))
	rule := make([]string, len(t.header))
	for i, title := range t.header {
		widths[i] = max(3, utf8.RuneCountInString(title))
		for _, row := range t.rows {
			widths[i] = max(widths[i], utf8.RuneCountInString(row[i]))
		}
		rule[i] = strings.Repeat("-", widths[i]-1) + ":"
	}
	rule[0] = strings.Repeat("-", widths[0])

	var b strings.Builder
	for _, row := range append([][]string{t.header, rule}, t.rows...) {
		fmt.Fprintf(&b, "| %-*s |", widths[0], row[0])
		for i := 1; i < len(row); i++ {
			fmt.Fprintf(&b, " %*s |", widths[i], row[i])
		}
		b.WriteByte('\n')
	}
	return b.String()
}
