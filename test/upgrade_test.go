package test

import (
	"compress/gzip"
	"io"
	"maps"
	"os"
	"strings"
	"testing"
)

// unpack makes a volume from testdata/NAME.img.gz.
func unpack(t *testing.T, name string) string {
	t.Helper()
	packed, err := os.Open("testdata/" + name + ".img.gz")
	must(t, err)
	defer packed.Close()
	image, err := gzip.NewReader(packed)
	must(t, err)
	data, err := io.ReadAll(image)
	must(t, err)
	path := newPath(t)
	must(t, os.WriteFile(path, data, 0o600))
	return path
}

// The images were written by a thinbd built from commit 4e7e71d. Each has a disk
// of 16 MiB, in which block 2n is filled with n%255+1 for each n below a count, and
// all writes were flushed. v1-closed was then stopped. v1-killed was restarted
// halfway, and killed at the end. v1-full was killed at its capacity of 6 MiB.
func TestAVolumeOfFormat1IsUpgraded(t *testing.T) {
	const size = 16 * mib
	type image struct {
		name   string
		blocks int
	}
	parallelCases(t, map[string]image{
		"closed": {"v1-closed", 600}, "killed": {"v1-killed", 600}, "killed when full": {"v1-full", 1434},
	}, func(t *testing.T, old image) {
		path, model := unpack(t, old.name), blockModel{}
		for n, off := range everyOther(0, old.blocks) {
			model[off] = byte(n%255 + 1)
		}

		before := checksum(t, path)
		expectNames(t, path, "default")
		thinbd(t, "list", path)
		if got := deleteFreeing(t, path, "default", "--dry-run"); got != int64(old.blocks)*blockSize {
			t.Errorf("a delete would free %d bytes", got)
		}
		thinbd(t, "grow", path, "16M")
		failsWith(t, 1, "gone", "snapshot", path, "gone@s")
		failsWith(t, 2, ".a", "clone", path, "default", ".a")
		s := serve(t, path, "--read-only")
		model.verify(s, size)
		s.stop()
		if inspect(t, path).FormatVersion != 1 || checksum(t, path) != before {
			t.Fatal("something that only looks, or was refused, has written to the volume")
		}

		for _, change := range [][]string{{"grow", "32M"}, {"capacity", "64M"}} {
			got := try(t, thinbdPath(t), change[0], unpack(t, old.name), change[1])
			if got.status != 0 || !strings.Contains(got.stderr, "upgraded") {
				t.Errorf("%s does not say that it upgrades: %+v", change[0], got)
			}
		}

		s = serve(t, path)
		model.verify(s, size)
		s.kill()
		if got := inspect(t, path).FormatVersion; got != 2 {
			t.Errorf("the format is %d", got)
		}

		thinbd(t, "capacity", path, "none")
		thinbd(t, "snapshot", path, "default@old")
		s.start()
		former := maps.Clone(model)
		model.write(s, everyOther(2*blockSize, 50))
		model[0] = 0 // write zeroes this block to force its flush
		model.verify(s, size)
		former.compare(t, []byte(run(t, "nbdcopy", s.export("default@old"), "-")), size)
		s.stop()
		inspect(t, path)
	})
}
