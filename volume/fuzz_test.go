package volume

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

// The targets give a metadata block an arbitrary body under a sound checksum,
// which is how a fault in a program, rather than in a disk, would leave it.

func FuzzSuperblock(f *testing.F) { fuzzBlocks(f, superblockMagic, 2) }
func FuzzLog(f *testing.F)        { fuzzBlocks(f, logMagic, 2) }
func FuzzPage(f *testing.F)       { fuzzBlocks(f, pageMagic, 1) }
func FuzzSpaceIndex(f *testing.F) { fuzzBlocks(f, indexMagic, 1) }

// fuzzBlocks writes patch at an offset in one of the newest blocks of a kind,
// and in its other copies.
func fuzzBlocks(f *testing.F, magic string, copies int) {
	const first, span = 16, store.BodyEnd - 16 // from the generation on
	sound := newSpecimen(f, true)
	blocks := sound.blocks(magic)
	blocks = blocks[max(len(blocks)-6, 0):]
	choices := slices.Collect(slices.Chunk(blocks, copies))
	for i, choice := range choices {
		sound.disk.Edit(choice[0], func(b []byte) {
			f.Add(uint8(i), uint16(0), bytes.Clone(b[first:200]))
		})
		for off := uint16(0); off < 200; off += 8 {
			f.Add(uint8(i), off, [][]byte{{0}, {1}, {0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f}}[(int(off/8)+i)%3])
		}
	}
	f.Fuzz(func(t *testing.T, which uint8, off uint16, patch []byte) {
		s := sound.clone()
		for _, at := range choices[int(which)%len(choices)] {
			s.forge(at, func(b []byte) { copy(b[first+off%span:store.BodyEnd], patch) })
		}
		exercise(t, s.disk)
	})
}

// exercise uses a volume that may be damaged. Every error must have a name, and
// a volume that the checker passes must work, and stay sound.
func exercise(t *testing.T, disk *simdisk.Disk) {
	report, err := checkCopy(disk)
	sound := err == nil && !report.Damaged()
	judge := func(what string, err error) {
		named := slices.ContainsFunc([]error{backing.ErrDamaged, backing.ErrNewerFormat, backing.ErrTruncated, backing.ErrFailed},
			func(cause error) bool { return errors.Is(err, cause) })
		if err != nil && !store.IsNoSpace(err) && (sound || !named) {
			t.Fatalf("%s: %v; the checker had said %+v", what, err, report)
		}
	}
	judge("check", err)
	v, err := OpenDevice(disk.Open(), smallCache())
	if judge("open", err); err != nil {
		return
	}
	size := min(v.Stats().Size, 1200*blockSize)
	p := filled(1, blockSize)
	for off := int64(0); off+blockSize <= size; off += 67 * blockSize {
		_, err = v.ReadAt(p, off)
		judge("read", err)
		_, err = v.WriteAt(filled(1, blockSize), off)
		judge("write", err)
	}
	if size > 0 {
		judge("trim", v.Trim(size/4, size/2))
	} else { // a superblock that names no catalog is that of a volume with no disk
		judge("add", v.Add(DefaultDisk, blockSize))
	}
	judge("close", v.Close())
	if sound && check(t, disk).Damaged() {
		t.Fatalf("a sound volume became damaged: %+v", check(t, disk))
	}
}
