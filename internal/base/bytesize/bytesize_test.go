package bytesize

import (
	"errors"
	"math"
	"testing"
)

func TestParse(t *testing.T) {
	for in, want := range map[string]int64{
		"0": 0, "4096": 4096, "010": 10, "512B": 512, " 1k\r\n": 1024,
		"64M": 64 << 20, "64MiB": 64 << 20, "64mib": 64 << 20, "64 MiB": 64 << 20,
		"64MB": 64e6, "1kb": 1000, "1.5g": 3 << 29, "1.1K": 1126, "0.3GB": 3e8,
		"1T": 1 << 40, "2P": 2 << 50, "7E": 7 << 60, "9223372036854775807": math.MaxInt64,
	} {
		if got, err := Parse(in); got != want || err != nil {
			t.Errorf("Parse(%q) = %d, %v; want %d", in, got, err, want)
		}
	}
}

func TestParseRefuses(t *testing.T) {
	for want, inputs := range map[error][]string{
		errSyntax:   {"", "M", "big", "1X", "1iB", "1MM", "1e3", "0x10", "1,5G", "1.G", "1/2G", "+1G", "--1", "NaN"},
		errNegative: {"-1", "-1G"},
		errFraction: {"1.5", "0.5B"},
		errRange:    {"8E", "9223372036854775808", "99999999999999999999T"},
	} {
		for _, in := range inputs {
			if got, err := Parse(in); !errors.Is(err, want) {
				t.Errorf("Parse(%q) = %d, %v; want %v", in, got, err, want)
			}
		}
	}
}

func TestExact(t *testing.T) {
	for n, want := range map[int64]string{
		0: "0 B", 1023: "1023 B", 1024: "1 KiB", 100 << 20: "100 MiB", 3 << 29: "1.5 GiB",
		1<<20 - 1:     "1 MiB (1048575 bytes)",
		1e9:           "953.67 MiB (1000000000 bytes)",
		math.MaxInt64: "8 EiB (9223372036854775807 bytes)",
	} {
		if got := Exact(n); got != want {
			t.Errorf("Exact(%d) = %q, want %q", n, got, want)
		}
	}
}
