package trace

import (
	"bytes"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxTitles is how many lines may come before a trace's header or first record.
const maxTitles = 16

// findHeader returns the line that starts with these words, and all its words.
// Only titles may come before it.
func findHeader(sample []line, words ...string) (line, fields) {
	for _, l := range sample[:min(len(sample), maxTitles+1)] {
		if f := fields(nil).words(l.text); f.are(words...) {
			return l, f
		}
		if !mayBeTitle(l.text) {
			break
		}
	}
	return line{}, nil
}

// missingValues are what spreadsheets and scripts leave in place of a number.
var missingValues = []string{"nan", "inf", "na", "n/a", "null", "none", "#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?"}

// mayBeTitle is false for a line that looks like a record, even a damaged one:
// it starts with a number or a missing value, or is one word of mostly digits.
func mayBeTitle(text []byte) bool {
	words := fields(nil).words(text)
	first := strings.ToLower(string(words[0]))
	lead, _ := utf8.DecodeRuneInString(strings.TrimPrefix(first, "-"))
	if unicode.IsDigit(lead) || slices.Contains(missingValues, first) {
		return false
	}
	digits := 0
	for _, r := range first {
		if unicode.IsDigit(r) {
			digits++
		}
	}
	return len(words) > 1 || digits <= len(first)/2
}

func isComment(text []byte) bool { return bytes.HasPrefix(text, []byte("# ")) }
