//go:build !race

package breakpoint

// Reach does nothing in this build.
func Reach(Name) {}
