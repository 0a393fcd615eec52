package trace

import (
	"bytes"
	"fmt"
	"math"
)

// isSeparator holds the bytes that come between words.
var isSeparator = [256]bool{' ': true, '\t': true, ',': true, ';': true, '|': true, '"': true}

// fields are the parts of a line. Splitting reuses the slice.
type fields [][]byte

// words splits text at runs of separators, whichever they are.
func (f fields) words(text []byte) fields {
	f = f[:0]
	for i := 0; i < len(text); i++ {
		start := i
		for i < len(text) && !isSeparator[text[i]] {
			i++
		}
		if i > start {
			f = append(f, text[start:i])
		}
	}
	return f
}

// columns splits text at each delimiter outside quotes, and drops the spaces
// and quotes around each column. A run of spaces counts as one delimiter.
func (f fields) columns(text []byte, delimiter byte) fields {
	f = f[:0]
	for i := 0; i <= len(text); i++ {
		start, quoted := i, false
		for ; i < len(text) && (quoted || text[i] != delimiter); i++ {
			if text[i] == '"' {
				quoted = !quoted
			}
		}
		column := trim(text[start:i])
		if len(column) > 0 || delimiter != ' ' {
			f = append(f, column)
		}
	}
	return f
}

func trim(column []byte) []byte {
	if n := len(column); n > 0 && isDigit(column[0]) && isDigit(column[n-1]) {
		return column
	}
	column = bytes.TrimSpace(column)
	if n := len(column); n >= 2 && column[0] == '"' && column[n-1] == '"' {
		return bytes.TrimSpace(column[1 : n-1])
	}
	return column
}

// filled counts the columns up to the last that is not empty.
func (f fields) filled() int {
	n := len(f)
	for n > 0 && len(f[n-1]) == 0 {
		n--
	}
	return n
}

// are reports whether the line starts with these words.
func (f fields) are(words ...string) bool {
	for i, word := range words {
		if i >= len(f) || !is(f[i], word) {
			return false
		}
	}
	return true
}

// is compares a field, in any case, with a word in lower case.
func is(field []byte, word string) bool {
	if len(field) != len(word) {
		return false
	}
	for i, b := range field {
		if 'A' <= b && b <= 'Z' {
			b += 'a' - 'A'
		}
		if b != word[i] {
			return false
		}
	}
	return true
}

func isDigit(b byte) bool { return '0' <= b && b <= '9' }

// decimal is strconv.ParseUint without the cost of a string.
func decimal(field []byte) (uint64, bool) {
	var n uint64
	for _, b := range field {
		digit := uint64(b - '0')
		if digit > 9 || n >= math.MaxUint64/10 && (n > math.MaxUint64/10 || digit > math.MaxUint64%10) {
			return 0, false
		}
		n = n*10 + digit
	}
	return n, len(field) > 0
}

func isDecimal(field []byte) bool {
	_, ok := decimal(field)
	return ok
}

// number is decimal with an error, in which the field is called name.
func number(name string, field []byte) (uint64, error) {
	n, ok := decimal(field)
	if !ok {
		return 0, fmt.Errorf("the %s is %s, not a whole number from 0 to 2^64-1", name, quote(field))
	}
	return n, nil
}
