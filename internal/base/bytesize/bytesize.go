// Package bytesize reads and prints sizes in bytes.
package bytesize

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// prefixes lists the unit prefixes in rising order.
const prefixes = "KMGTPE"

// maxLength keeps the exact arithmetic quick. The largest size has 19 digits.
const maxLength = 100

// syntax captures the number, the unit prefix and what follows the prefix.
var syntax = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?) ?(?:([` + prefixes + `])(IB|B)?|B)?$`)

var (
	errSyntax   = errors.New("not a size: give bytes, or a number and a unit as in 64M, 1.5GiB or 500GB")
	errNegative = errors.New("a size cannot be negative")
	errFraction = errors.New("not a whole number of bytes: add a unit, as in 1.5G")
	errRange    = errors.New("too large: a size must be below 8 EiB")
)

// Parse reads a size with the units of truncate(1), in any letter case: 64M
// and 64MiB are binary, 64MB is decimal and 64 is bytes. A number with a unit
// may have a fraction, and is rounded down to whole bytes. The errors leave it
// to the caller to quote s and say where it came from.
func Parse(s string) (int64, error) {
	s, negative := strings.CutPrefix(strings.TrimSpace(s), "-")
	if len(s) > maxLength {
		return 0, errSyntax
	}
	match := syntax.FindStringSubmatch(strings.ToUpper(s))
	if match == nil {
		return 0, errSyntax
	}
	if negative {
		return 0, errNegative
	}
	number, prefix, suffix := match[1], match[2], match[3]

	size, ok := new(big.Rat).SetString(number)
	if !ok {
		return 0, errSyntax
	}
	if prefix == "" && !size.IsInt() {
		return 0, errFraction
	}
	if prefix != "" {
		base := big.NewRat(1024, 1)
		if suffix == "B" {
			base = big.NewRat(1000, 1)
		}
		for range strings.Index(prefixes, prefix) + 1 {
			size.Mul(size, base)
		}
	}
	bytes := new(big.Int).Quo(size.Num(), size.Denom())
	if !bytes.IsInt64() {
		return 0, errRange
	}
	return bytes.Int64(), nil
}

var fraction = regexp.MustCompile(`\.0*[1-9]`)

// HasFraction reports whether a size that Parse accepts has a number that is
// not whole, as in 1.5G and unlike 1.0G.
func HasFraction(s string) bool { return fraction.MatchString(s) }

// Format prints n for people, in binary units and to at most two decimals, as
// in "512 B", "64 MiB" and "1.5 GiB".
func Format(n int64) string {
	if n < 1024 {
		return fmt.Sprintf("%d B", n)
	}
	value, unit := float64(n)/1024, 0
	for value >= 1023.995 { // anything larger would print as 1024
		value /= 1024
		unit++
	}
	number := strings.TrimRight(strconv.FormatFloat(value, 'f', 2, 64), "0")
	return fmt.Sprintf("%s %ciB", strings.TrimSuffix(number, "."), prefixes[unit])
}

// Exact is Format followed by the number of bytes if Format had to round, so
// that different sizes never look the same.
func Exact(n int64) string {
	s := Format(n)
	if parsed, err := Parse(s); err == nil && parsed == n {
		return s
	}
	return fmt.Sprintf("%s (%d bytes)", s, n)
}

// Flag is a size in bytes that implements pflag.Value.
type Flag int64

// Set parses s as Parse does.
func (f *Flag) Set(s string) error {
	n, err := Parse(s)
	if err != nil {
		return err
	}
	*f = Flag(n)
	return nil
}

// String returns "0" for zero, which keeps pflag from showing it as a default.
func (f *Flag) String() string {
	if *f == 0 {
		return "0"
	}
	return Format(int64(*f))
}

// Type names the flag's argument in help texts.
func (*Flag) Type() string { return "SIZE" }
