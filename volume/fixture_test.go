package volume

import (
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

// version1 is a volume of format version 1 that every later release must open.
// It is never made anew. It had a two-level map at its last checkpoint, and was
// killed with maps, unmaps and additions to the reserve in its log.
const version1 = "testdata/v1-unreplayed.img.gz"

// version1HalfReplayed is what the first release made of version1 when its
// recovery ran short of room, made checkpoints on the way, and was cut short.
const version1HalfReplayed = "testdata/v1-half-replayed.img.gz"

// version1Block returns the byte that fills one of the fixture's 16384 blocks.
func version1Block(block int64) byte {
	checkpointed := block%2 == 0 && block < 9000
	trimmed := block >= 1000 && block < 2000
	logged := block%300 == 1 && block < 9000 || block >= 12000 && block < 12100
	switch {
	case logged:
		return 0xb0 + byte(block%7)
	case checkpointed && !trimmed:
		return 0xa0 + byte(block/64%7)
	}
	return 0
}

func unpack(t *testing.T, fixture string) string {
	packed, err := os.Open(fixture)
	must(t, err)
	defer packed.Close()
	unzipped, err := gzip.NewReader(packed)
	must(t, err)
	image, err := os.Create(filepath.Join(t.TempDir(), "disk.img"))
	must(t, err)
	defer image.Close()
	block := make([]byte, blockSize)
	for off := int64(0); ; off += blockSize {
		if _, err := io.ReadFull(unzipped, block); errors.Is(err, io.EOF) {
			must(t, image.Truncate(off))
			return image.Name()
		} else if must(t, err); !aligned.IsZero(block) {
			_, err = image.WriteAt(block, off)
			must(t, err)
		}
	}
}

func expectVersion1(t *testing.T, disk io.ReaderAt) {
	t.Helper()
	for block := range int64(16384) {
		want := aligned.Zeros(blockSize)
		if b := version1Block(block); b != 0 {
			want = filled(b, blockSize)
		}
		expect(t, disk, want, block*blockSize)
	}
}

func TestVersion1Opens(t *testing.T) {
	for _, fixture := range []string{version1, version1HalfReplayed} {
		path := unpack(t, fixture)
		for i, readOnly := range []bool{true, false, false} {
			if report, err := Check(t.Context(), path, CheckOptions{}); err != nil || len(report.Problems) > 0 {
				t.Fatalf("check: %+v, %v", report, err)
			}
			opts := smallCache()
			opts.ReadOnly = readOnly
			v, err := Open(path, opts)
			must(t, err)
			if st := v.Stats(); st.Size != 16384*blockSize || st.Clean != (i == 2) || st.FormatVersion != min(i+1, 2) {
				t.Errorf("open %d found %+v", i, st)
			}
			expectVersion1(t, v)
			must(t, v.Close())
		}
	}
}

// For every N, the power fails at the Nth call that the upgrade makes.
func TestPowerCutsInTheUpgrade(t *testing.T) {
	rng := seed.Rand(t)
	image, err := os.ReadFile(unpack(t, version1))
	must(t, err)
	old := simdisk.New(simdisk.Options{})
	handle := old.Open()
	for off := 0; off < len(image); off += blockSize {
		if block := image[off:][:blockSize]; !aligned.IsZero(block) {
			_, err = handle.WriteAt(block, int64(off))
			must(t, err)
		}
	}
	must(t, errors.Join(handle.SetLength(int64(len(image))), handle.Sync()))

	versions := map[int]int{}
	for n, upgraded := int64(1), false; !upgraded; n += faultStride {
		r := &rig{t: t, disk: old.Clone(), opts: smallCache()}
		var calls atomic.Int64
		v, err := OpenDevice(r.disk.Open().SetHook(func(c simdisk.Call) error {
			if c.Op != simdisk.Read && calls.Add(1) >= n {
				return simdisk.ErrGone
			}
			return nil
		}), r.opts)
		if r.disk.CutPower(rng); err == nil {
			upgraded, _ = true, v.Close()
		}
		mustBeSound(t, r.disk)
		r.opts.ReadOnly = true
		r.open()
		versions[r.Stats().FormatVersion]++
		r.opts.ReadOnly = false
		r.reopen()

		// What format 1 wrote can be shared like anything else.
		must(t, r.Snapshot("default@old"))
		r.put(filled(1, 4*blockSize), 0)
		must(t, r.Trim(4000*blockSize, 3000*blockSize))
		expectVersion1(t, r.attach("default@old"))
		must(t, r.Close())
		mustBeSound(t, r.disk)
	}
	if t.Logf("the cuts left these formats: %v", versions); len(versions) != 2 {
		t.Error("they did not fall on both sides of the upgrade")
	}
}
