package volume

import (
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/thinbd/thinbd/internal/base/aligned"
)

// version1 is a volume of format version 1 that every later release must open.
// It is never made anew. It had a two-level map at its last checkpoint, and was
// killed with maps, unmaps and additions to the reserve in its log.
const version1 = "testdata/v1-unreplayed.img.gz"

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

func TestVersion1Opens(t *testing.T) {
	path := unpack(t, version1)
	for i, readOnly := range []bool{true, false, false} {
		if report, err := Check(t.Context(), path, CheckOptions{}); err != nil || len(report.Problems) > 0 {
			t.Fatalf("check: %+v, %v", report, err)
		}
		opts := smallCache()
		opts.ReadOnly = readOnly
		v, err := Open(path, opts)
		must(t, err)
		if st := v.Stats(); st.Size != 16384*blockSize || st.Clean != (i == 2) {
			t.Errorf("open %d found %+v", i, st)
		}
		for block := range int64(16384) {
			want := aligned.Zeros(blockSize)
			if b := version1Block(block); b != 0 {
				want = filled(b, blockSize)
			}
			expect(t, v, want, block*blockSize)
		}
		must(t, v.Close())
	}
}
