package test

import (
	"testing"

	"github.com/thinbd/thinbd/internal/testing/hollow"
	"github.com/thinbd/thinbd/volume"
)

// fragmentedVolume returns a volume with a real map of at least mapBytes, and
// the offset from which every other block is mapped, to the end of the disk.
// The file takes little more than the map, and the whole disk reads as zeros.
func fragmentedVolume(t *testing.T, size, mapBytes int64) (path string, from int64) {
	t.Helper()
	path = newPath(t)
	v, err := hollow.CreateWith(path, size, hollow.SmallLeaves(volume.DefaultOptions()))
	must(t, err)
	for from = size; v.Stats().TreePages*blockSize < mapBytes; {
		for range 10000 {
			from -= 2 * blockSize
			_, err := v.WriteAt(hollow.Dropped, from)
			must(t, err)
		}
	}
	must(t, v.Close())
	return path, from
}
