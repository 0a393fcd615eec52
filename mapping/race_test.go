//go:build race

package mapping

import "flag"

// The race detector is ten times slower, so its run samples what the plain one covers.
func init() { _ = flag.Set("rapid.checks", "25") } // the command line still overrides it
