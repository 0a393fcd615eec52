// Package race tells tests whether the race detector is on. It makes them ten
// times slower, so many then sample what their plain run covers.
package race
