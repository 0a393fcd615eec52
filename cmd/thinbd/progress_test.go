package main

import (
	"testing"
	"time"
)

func TestProgressLine(t *testing.T) {
	for total, want := range map[int64]string{
		0:       "Sending: 2 MiB, 1 MiB/s",
		8 << 20: "Sending: 2 MiB of 8 MiB (25%), 1 MiB/s",
		1 << 20: "Sending: 2 MiB of 1 MiB (100%), 1 MiB/s",
	} {
		if got := progressLine("Sending", 2<<20, total, 2*time.Second); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
