package main

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/thinbd/thinbd/volume"
)

func TestParseFio(t *testing.T) {
	got, err := parseFio([]byte(`fio: connected to NBD server
{"jobs": [{
	"write": {"iops": 50.5, "total_ios": 101, "io_bytes": 413696, "lat_ns": {"percentile": {"99.900000": 7000}}},
	"sync": {"total_ios": 100, "lat_ns": {"percentile": {"99.900000": 9000}}}}]}`))
	if want := (fioResult{iops: 50.5, requests: 101, written: 413696, p999: 9 * time.Microsecond}); err != nil || got != want {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
	for _, bad := range []string{"", `{}`, `{"jobs": [{}]}`, `{"jobs": [{"error": 5}]}`, `{"jobs": [{"read": {"total_ios": 1}}]}`} {
		if _, err := parseFio([]byte(bad)); err == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
}

func TestRatioIsOfMediansAndTheBetterPeer(t *testing.T) {
	c := comparison{products: []product{thinbd, nbdkit, qemuNBD}, samples: make(map[cell][]sample)}
	for p, rounds := range map[product][]float64{thinbd: {9000, 3000, 1}, nbdkit: {1000, 9999, 900}, qemuNBD: {2000, 2000, 5}} {
		for _, iops := range rounds {
			c.samples[cell{"job", p}] = append(c.samples[cell{"job", p}], sample{fioResult: fioResult{iops: iops}})
		}
	}
	jobs := []job{{name: "job"}}
	got := c.rates("IOPS", jobs)
	want := `
| IOPS | thinbd | nbdkit | qemu-nbd | ÷ better peer |
| ---- | -----: | -----: | -------: | ------------: |
| job  |  3,000 |  1,000 |    2,000 |          1.50 |
`
	if "\n"+got.String() != want {
		t.Errorf("got\n%swant%s", got, want)
	}
}

func TestChooseKeepsTheOrderAndNamesAMistake(t *testing.T) {
	all := []string{"a", "b", "c"}
	if got, err := choose("--jobs", all, []string{"c", "a"}, strings.Clone); err != nil || !slices.Equal(got, []string{"a", "c"}) {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := choose("--jobs", all, []string{"d"}, strings.Clone); err == nil || !strings.Contains(err.Error(), `"d"`) {
		t.Errorf("got %v", err)
	}
}

// The loads choose spots, which skews them over leaves only if a spot is a leaf.
func TestEachSpotHasALeafOfItsOwn(t *testing.T) {
	const leaves = 200
	path := filepath.Join(t.TempDir(), "disk.img")
	if _, err := buildFragmented(t.Context(), path, leaves); err != nil {
		t.Fatal(err)
	}
	v, err := volume.Open(path, volume.DefaultOptions())
	if err != nil {
		t.Fatal(err)
	}
	defer v.Close()

	var own int
	got, want := make([]byte, blockSize), make([]byte, blockSize)
	for leaf := leaves - 1; leaf >= 0; leaf-- { // in order, most would be read ahead
		before := v.Stats().Cache.Misses[volume.LeafPages]
		for extent := range spotExtents {
			off := spotOffset(leaf, extent)
			tag(want, off)
			if _, err := v.ReadAt(got, off); err != nil || !slices.Equal(got, want) {
				t.Fatalf("the block at %d lacks its tag: %v", off, err)
			}
		}
		if v.Stats().Cache.Misses[volume.LeafPages] == before+1 {
			own++
		}
	}
	if own < leaves*95/100 {
		t.Errorf("%d of %d spots have a leaf of their own", own, leaves)
	}
}

func TestCrashLeavesALongLog(t *testing.T) {
	dir := t.TempDir()
	s := subject{clean: filepath.Join(dir, "clean.img"), crashed: filepath.Join(dir, "crashed.img")}
	if err := s.build(t.Context(), minExtents); err != nil {
		t.Fatal(err)
	}
	got, err := openAndClose(s.crashed)
	if err != nil || got.Clean || got.Records < logRecords/2 || got.Records > logRecords {
		t.Errorf("got %+v, %v; want up to %d records, and at least half as many", got, err, logRecords)
	}
}
