package volume

import (
	"compress/gzip"
	"encoding/binary"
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

// version2 is a volume of format version 2 that every later release must open.
// It is never made anew. This package made it in a file with a capacity of 64 MiB,
// by these steps, with the strokes below:
//
//  1. default got evens, the snapshot default@first and its clone vm, then odds,
//     the snapshot default@doomed, and sixths.
//  2. vm got patch and the snapshot vm@patched. It was written again, rolled back and grown.
//  3. A disk got seeded and a snapshot, whose clones left and right both replaced
//     its start. That disk and its snapshot were deleted.
//  4. A draft got some blocks, as in a receive.
//  5. With the upkeep stopped, default@doomed was deleted, its removal took one
//     step, and the last checkpoint was made.
//  6. The draft got more blocks, and the disks their logged strokes, over several
//     flushes. The reserve was extended, and an overwrite confirmed one flush.
//     The last flush had lastOfVM and lastOfLeft.
//  7. The file was copied while the volume was open.
const version2 = "testdata/v2-unreplayed.img.gz"

// stroke writes every step-th block in [from, to), or with an ink of 0 trims them.
type stroke struct {
	ink            byte
	from, to, step int64
}

var (
	evens  = stroke{1, 0, 6000, 2}
	odds   = stroke{2, 1, 6000, 2}
	sixths = stroke{3, 1, 6000, 6}
	patch  = stroke{4, 100, 200, 1}
	seeded = stroke{5, 0, 64, 1}

	startOfLeft  = stroke{6, 0, 16, 1}
	startOfRight = stroke{7, 0, 24, 1}

	loggedWrites    = stroke{8, 3, 6000, 100} // on both sides of where the removal stands
	loggedTrim      = stroke{0, 2500, 2600, 1}
	loggedOverwrite = stroke{9, 8999, 9000, 1}
	lastOfVM        = stroke{10, 98, 103, 1}
	lastOfLeft      = stroke{11, 60, 70, 3}
)

// version2Disks is what the fixture lists, in order.
var version2Disks = []struct {
	name, origin string
	blocks       int64
	strokes      []stroke
}{
	{"default", "default@first", 8192, []stroke{evens, odds, sixths, loggedWrites, loggedTrim}},
	{"default@first", "", 8192, []stroke{evens}},
	{"left", "", 256, []stroke{seeded, startOfLeft, lastOfLeft}},
	{"right", "", 256, []stroke{seeded, startOfRight}},
	{"vm", "vm@patched", 9000, []stroke{evens, patch, loggedOverwrite, lastOfVM}},
	{"vm@patched", "default@first", 8192, []stroke{evens, patch}},
}

// version2Held is the start of seeded, which only the deleted origin of left and right still has.
const version2Held = 16 * blockSize

// inked returns the content of a block: its number, and then the ink. With none it is zeros.
func inked(ink byte, block int64) []byte {
	p := filled(ink, blockSize)
	if ink != 0 {
		binary.LittleEndian.PutUint16(p, uint16(block))
	}
	return p
}

// expectVersion2 reads every block of every disk and snapshot, and returns how
// much data they have, with what they share counted once.
func expectVersion2(t *testing.T, v *Volume) (dataBytes int64) {
	t.Helper()
	infos, err := v.List(t.Context())
	if must(t, err); len(infos) != len(version2Disks) {
		t.Fatalf("the volume lists %+v", infos)
	}
	distinct := map[[2]int64]bool{}
	for i, want := range version2Disks {
		if got := infos[i]; got.Name != want.name || got.Origin != want.origin || got.Size != want.blocks*blockSize || got.Snapshot != isSnapshot(want.name) {
			t.Fatalf("the volume lists %+v, want %+v", got, want)
		}
		d, err := v.OpenDisk(want.name, "fixture")
		must(t, err)
		for block := range want.blocks {
			var ink byte
			for _, s := range want.strokes {
				if s.from <= block && block < s.to && (block-s.from)%s.step == 0 {
					ink = s.ink
				}
			}
			if expect(t, d, inked(ink, block), block*blockSize); ink != 0 {
				distinct[[2]int64{int64(ink), block}] = true
			}
		}
		must(t, d.Close())
	}
	if held, err := v.HeldBytes(t.Context()); held != version2Held || err != nil {
		t.Errorf("deleted origins hold %d bytes, %v", held, err)
	}
	return int64(len(distinct)) * blockSize
}

// unreplayedLog reads the log as docs/format.md describes it. It returns the kinds of
// record that the checkpoint lacks, and the number of checksums in the last block.
func unreplayedLog(t *testing.T, path string) (kinds map[byte]bool, checksums uint32) {
	image, err := os.ReadFile(path)
	must(t, err)
	le, kinds := binary.LittleEndian, map[byte]bool{}
	for seq, slots := le.Uint64(image[88:]), uint64(le.Uint32(image[80:])); ; seq++ {
		block := image[(2+2*(seq%slots))*blockSize:]
		if string(block[:8]) != logMagic || le.Uint64(block[16:]) != seq {
			return kinds, checksums
		}
		for i := range le.Uint32(block[32:]) {
			kinds[block[40+24*i+23]] = true
		}
		checksums = le.Uint32(block[36:])
	}
}

func TestVersion2Opens(t *testing.T) {
	path := unpack(t, version2)
	if kinds, checksums := unreplayedLog(t, path); len(kinds) != 4 || checksums != 9 {
		t.Fatalf("the log has records of the kinds %v, and ends with %d checksums", kinds, checksums)
	}
	for i, readOnly := range []bool{true, false, false, true} {
		if report, err := Check(t.Context(), path, CheckOptions{}); err != nil || len(report.Problems)+len(report.Notes) > 0 {
			t.Fatalf("check %d: %+v, %v", i, report, err)
		}
		opts := DefaultOptions()
		opts.ReadOnly = readOnly
		v, err := Open(path, opts)
		must(t, err)
		st := v.Stats()
		if st.FormatVersion != 2 || st.Upgraded || st.Clean != (i > 1) || st.Capacity != 64<<20 || st.Disks != 4 || st.Snapshots != 2 {
			t.Errorf("open %d found %+v", i, st)
		}
		dataBytes := expectVersion2(t, v) + version2Held

		switch i {
		case 0:
			height, drafts := v.byDefault.Load().tree.Root().Height, len(v.catalog.Drafts())
			if height < 2 || drafts != 1 || st.Deleting != 1 || !v.catalog.HalfFreed() || st.DataBytes <= dataBytes {
				t.Errorf("it has a map of height %d, %d drafts and %d deletes; half freed: %v", height, drafts, st.Deleting, v.catalog.HalfFreed())
			}
		case 1:
			must(t, v.FinishDeletes(t.Context()))
			expectVersion2(t, v)
			fallthrough
		default:
			if st := v.Stats(); st.Deleting != 0 || st.DataBytes != dataBytes {
				t.Errorf("open %d has %d deletes under way and %d bytes of data, want %d", i, st.Deleting, st.DataBytes, dataBytes)
			}
		}
		must(t, v.Close())
	}
}
