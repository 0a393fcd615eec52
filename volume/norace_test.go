//go:build !race

package volume

const (
	defaultCuts      = 2000
	defaultHistories = 12
	faultStride      = 1
)
