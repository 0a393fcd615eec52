package test

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/daemon/recorder"
	"github.com/thinbd/thinbd/internal/testing/hollow"
	"github.com/thinbd/thinbd/internal/testing/shareddata"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
	"github.com/thinbd/thinbd/volume"
)

// TestFidelity compares the leaf trace that a volume records with the one that
// thinbd-sim derives by dividing addresses. Without -experiments, it checks on
// a small map that they are the same where each leaf has the same number of extents.
func TestFidelity(t *testing.T) {
	slow(t)
	t.Parallel()
	// Writing upwards leaves each leaf nine tenths full.
	const extentsPerLeaf, paperFanout = 181, 200

	const spots = 300 * extentsPerLeaf
	keys := shareddata.Keys(t, shareddata.Path(t, "cloudPhysicsIO.csv.zst"))
	var text strings.Builder
	for i := range keys {
		keys[i] %= spots
		fmt.Fprintln(&text, keys[i])
	}
	folded := filepath.Join(t.TempDir(), "folded.txt")
	must(t, os.WriteFile(folded, []byte(text.String()), 0o600))
	recorded := recordReads(t, ascending(spots+extentsPerLeaf), keys)
	if got, want := simulate(t, recorded, 1, "30,100"), simulate(t, folded, extentsPerLeaf, "30,100"); !slices.Equal(got, want) {
		t.Errorf("recorded: %v\nderived: %v", got, want)
	}
	if !*experiments {
		return
	}

	for _, name := range []string{"P3.lis.zst", "P6.lis.zst", "cloudPhysicsIO.csv.zst"} {
		path := shareddata.Path(t, name)
		keys := shareddata.Keys(t, path)
		groups := make([]uint64, len(keys))
		for i, key := range keys {
			groups[i] = key / paperFanout
		}
		groups = distinct(groups)
		n := len(groups)
		sizes := fmt.Sprintf("%d,%d,%d", n/100, n/20, n/10)
		derived := simulate(t, path, paperFanout, sizes)
		show := func(what string, results []simResult) {
			var line strings.Builder
			for i, r := range results {
				fmt.Fprintf(&line, "  %s@%d %.4f (%+.4f)", r.Policy, r.Entries, r.MissRatio, r.MissRatio-derived[i].MissRatio)
			}
			t.Logf("%s, %-13s%s", name, what, &line)
		}
		show("derived, 200", derived)
		show("sparse map", simulate(t, recordReads(t, distinct(keys), keys), 1, sizes))

		// Groups that the trace never touches are left out, or the map would take long to build.
		for i, key := range keys {
			rank, _ := slices.BinarySearch(groups, key/paperFanout)
			keys[i] = uint64(rank)*paperFanout + key%paperFanout
		}
		show("dense map", simulate(t, recordReads(t, ascending(uint64(n)*paperFanout), keys), 1, sizes))
		if strings.HasSuffix(name, ".csv.zst") {
			show("as it is", simulate(t, recordCloudPhysics(t, path), 1, sizes))
		}
	}
}

// recordLeaves returns the trace of what load does to a volume. Load calls
// pause often enough for the recorder to drop nothing.
func recordLeaves(t *testing.T, disk *simdisk.Disk, load func(v *volume.Volume, pause func())) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "leaves.trace")
	r, err := recorder.Start(path, zerolog.Nop())
	must(t, err)
	defer r.Close()
	options := volume.DefaultOptions()
	options.OnLeafAccess = r.Observe
	v := openHollow(t, disk, options)
	pause := func() {
		c := v.Stats().Cache
		waitFor(t, "the recorder", func() bool { return r.Stats().Recorded == c.Hits[volume.LeafPages]+c.Misses[volume.LeafPages] })
	}
	load(v, pause)
	pause()
	t.Logf("recorded %d accesses on a map of %d pages", r.Stats().Recorded, v.Stats().TreePages)
	must(t, v.Close())
	return path
}

// recordReads reads spots of a volume in which the mapped ones have been written.
func recordReads(t *testing.T, mapped, spots []uint64) string {
	t.Helper()
	return recordLeaves(t, hollowVolume(t, mapped), func(v *volume.Volume, pause func()) {
		for part := range slices.Chunk(spots, 30_000) {
			readSpots(t, v, part)
			pause()
		}
	})
}

// recordCloudPhysics replays the trace's reads and writes, with their own offsets
// and lengths, on an empty volume.
func recordCloudPhysics(t *testing.T, path string) string {
	t.Helper()
	f, err := os.Open(path)
	must(t, err)
	defer f.Close()
	text, err := zstd.NewReader(f)
	must(t, err)
	defer text.Close()
	rows, err := csv.NewReader(text).ReadAll()
	must(t, err)

	const scsiWrite, sectorSize = "2a", 512
	written, read := bytes.Repeat(hollow.Dropped, 1024), make([]byte, 4*mib)
	return recordLeaves(t, hollowVolume(t, nil), func(v *volume.Volume, pause func()) {
		for part := range slices.Chunk(rows[1:], 2000) {
			for _, row := range part {
				var length, sector int64
				_, err := fmt.Sscan(row[3]+" "+row[4], &length, &sector)
				must(t, err)
				if row[2] == scsiWrite {
					_, err = v.WriteAt(written[:length], sector*sectorSize)
				} else {
					_, err = v.ReadAt(read[:length], sector*sectorSize)
				}
				must(t, err)
			}
			pause()
		}
	})
}

type simResult struct {
	Policy    string  `json:"policy"`
	Entries   int     `json:"entries"`
	MissRatio float64 `json:"miss_ratio"`
}

func simulate(t *testing.T, path string, fanout int, sizes string) []simResult {
	t.Helper()
	results := runJSON[[]simResult](t, simPath(t), path, "--fanout", fmt.Sprint(fanout), "--sizes", sizes, "--policies", "clock2q+,s3fifo", "--json")
	if len(results) == 0 {
		t.Fatalf("thinbd-sim has no results for %s", path)
	}
	return results
}
