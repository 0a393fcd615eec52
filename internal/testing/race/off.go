//go:build !race

package race

// Enabled is whether this build has the race detector.
const Enabled = false
