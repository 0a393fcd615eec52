//go:build race

package volume

import "flag"

// The race detector is ten times slower, so its run samples what the plain one covers.
const (
	defaultCuts      = 100
	defaultHistories = 1
	faultStride      = 29
)

func init() { _ = flag.Set("rapid.checks", "25") } // the command line still overrides it
