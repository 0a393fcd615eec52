// Package version tells which release of thinbd a program is.
package version

import (
	"fmt"
	"runtime"
	"runtime/debug"
)

// release is set at link time by scripts/release.
var release string

// Number returns the release, or else the module version that the Go toolchain
// stamped into the binary.
func Number() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

// Line returns what a program prints for --version.
func Line(program string) string {
	return fmt.Sprintf("%s %s (%s, %s/%s)\n", program, Number(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
}
