package test

import (
	"encoding/binary"
	"hash/crc32"
	"os"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/rawleaf"
)

// rawVolume finds and alters the metadata of a stopped volume, by the layouts
// in docs/format.md alone.
type rawVolume struct {
	t    *testing.T
	path string
}

func (v rawVolume) read(pbn int64) []byte {
	v.t.Helper()
	f, err := os.Open(v.path)
	must(v.t, err)
	defer f.Close()
	block := make([]byte, blockSize)
	_, err = f.ReadAt(block, pbn*blockSize)
	must(v.t, err)
	return block
}

func (v rawVolume) field(pbn, at int64) int64 {
	v.t.Helper()
	return int64(binary.LittleEndian.Uint64(v.read(pbn)[at:]))
}

func (v rawVolume) edit(pbn int64, magic string, change func(block []byte)) {
	v.t.Helper()
	block := v.read(pbn)
	if got := string(block[:len(magic)]); got != magic {
		v.t.Fatalf("block %d starts with %q, not %q", pbn, got, magic)
	}
	change(block)
	f, err := os.OpenFile(v.path, os.O_WRONLY, 0)
	must(v.t, err)
	defer f.Close()
	_, err = f.WriteAt(block, pbn*blockSize)
	must(v.t, err)
}

// flip changes one bit of a block, or changes it back.
func (v rawVolume) flip(pbn int64, magic string) {
	v.t.Helper()
	v.edit(pbn, magic, func(block []byte) { block[1000] ^= 1 })
}

// seal gives a metadata block the checksum of its content.
func seal(block []byte) {
	const at = blockSize - 4
	binary.LittleEndian.PutUint32(block[at:], crc32.Checksum(block[:at], crc32.MakeTable(crc32.Castagnoli)))
}

// leafPage is where a leaf lies, and the bytes of the disk that it maps.
type leafPage struct{ pbn, start, end int64 }

// catalogPage returns the first copy of the catalog's first page.
func (v rawVolume) catalogPage() int64 { return v.field(v.field(0, 200), 24) }

// secondLeaf is of the disk that the volume was made with. It needs a map of two
// levels and at least three leaves.
func (v rawVolume) secondLeaf() leafPage {
	v.t.Helper()
	const second, third = 40 + 24, 40 + 2*24
	const record = 24
	root := v.field(v.catalogPage(), record+64)
	if height, children := v.read(v.catalogPage())[record+2], uint16(v.field(root, 26)); height != 2 || children < 3 {
		v.t.Fatalf("the map has %d levels, and its root %d records", height, children)
	}
	return leafPage{v.field(root, second+8), v.field(root, second) * blockSize, v.field(root, third) * blockSize}
}

// firstData returns the block that holds the start of a leaf's first extent.
func (v rawVolume) firstData(l leafPage) int64 { return int64(rawleaf.Read(v.read(l.pbn))[0].PBN) }

func (v rawVolume) spaceIndex() int64  { return v.field(0, 104) }
func (v rawVolume) firstBitmap() int64 { return v.field(v.spaceIndex(), 32) }

// mark records a block of the first group as in use or free, with a good checksum.
func (v rawVolume) mark(pbn int64, inUse bool) {
	v.t.Helper()
	v.edit(v.firstBitmap(), "thinbdBM", func(block []byte) {
		bits, bit := &block[24+pbn/8], byte(1)<<(pbn%8)
		if (*bits&bit != 0) == inUse {
			v.t.Fatalf("block %d is marked so already", pbn)
		}
		*bits ^= bit
		seal(block)
	})
}

// logBlock returns the first copy of the nth log block since the checkpoint.
func (v rawVolume) logBlock(n int64) int64 {
	return 2 + 2*((v.field(0, 88)+n)%int64(uint32(v.field(0, 80))))
}
