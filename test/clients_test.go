package test

import (
	"fmt"
	"slices"
	"testing"
)

func TestFioVerifiesOnAMapFarLargerThanTheCache(t *testing.T) {
	slow(t)
	t.Parallel()
	const cache = 256 * kib
	disk, from := fragmentedVolume(t, 4*gib, 24*cache)
	s := serve(t, disk, "--cache", "256K")

	// Two connections, on a half of the fragmented part each.
	half := (4*gib - from) / 2
	halves := []string{
		"--numjobs=2", fmt.Sprint("--offset=", from), fmt.Sprint("--size=", half), fmt.Sprint("--offset_increment=", half), "--iodepth=32", "--rw=randwrite",
	}
	fio(t, s.uri, slices.Concat(halves, []string{"--bs=4k", "--io_size=64m"})...)
	s.restart()
	mixed := slices.Concat(halves, []string{
		"--bssplit=512/20:1536/10:4k/35:12k/20:64k/10:256k/5", "--io_size=64m", "--randseed=2", "--verify=crc32c",
	})
	fio(t, s.uri, mixed...)
	s.restart()
	fio(t, s.uri, append(mixed, "--verify_only")...)
	s.stop()
	if pages := inspect(t, s.disk).TreePages; pages*blockSize < 20*cache {
		t.Errorf("the map shrank to %d pages, which is not 20 times the cache", pages)
	}
}

func TestImageRoundTrip(t *testing.T) {
	t.Parallel()
	s := serveTCP(t, newPath(t), "--size", "128M", "--cache", "256K")
	roundTrip(t, s, 128*mib)
}

// roundTrip copies an image over other data on a disk of the given size,
// restarts the server, and reads the image back with two clients.
func roundTrip(t *testing.T, s *server, size int64) {
	t.Helper()
	image := sparseImage(t, size, 5000, 32*kib+512)
	qemuIO(t, s.uri, "write -P 255 1M 8M")
	run(t, "nbdcopy", "--flush", image, s.uri)
	s.restart()

	expectSameImage(t, image, s.uri)
	copied := newPath(t)
	run(t, "nbdcopy", s.uri, copied)
	if checksum(t, copied) != checksum(t, image) {
		t.Error("nbdcopy read back another image than it wrote")
	}
	s.stop()
	inspect(t, s.disk)
}
