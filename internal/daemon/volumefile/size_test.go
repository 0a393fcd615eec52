package volumefile

import (
	"math"
	"testing"
)

func TestOnlyASizeWithAFractionIsRounded(t *testing.T) {
	for text, want := range map[string]DiskSize{
		"1.1G":       {1181118464, 1181116006},
		"1.05 mb":    {1052672, 1050000},
		"0.5K":       {4096, 512},
		"1.5G":       {3 << 29, 3 << 29},
		"1GB":        {1e9, 1e9},
		"1.00GB":     {1e9, 1e9},
		"5K":         {5120, 5120},
		"1181116006": {1181116006, 1181116006},

		"7.9999999999999999999E": {math.MaxInt64, math.MaxInt64}, // rounding would overflow
	} {
		var got DiskSize
		if err := got.Set(text); err != nil || got != want {
			t.Errorf("%s: got %d (%v), want %d", text, got, err, want)
		}
	}
}
