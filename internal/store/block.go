package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/thinbd/thinbd/backing"
)

// Every metadata block has the same frame:
//
//	0       8         16           24       4092      4096
//	┌───────┬─────────┬────────────┬────────┬────────┐
//	│ magic │ own PBN │ generation │  body  │ CRC32C │
//	└───────┴─────────┴────────────┴────────┴────────┘
const (
	// BodyStart and BodyEnd bound the part of a metadata block that its owner fills.
	BodyStart = 24
	BodyEnd   = blockSize - 4

	magicSize        = 8
	addressOffset    = 8
	generationOffset = 16
)

// blockKind says what a metadata block holds.
type blockKind uint8

const (
	kindPage blockKind = iota
	kindSuperblock
	kindLog
	kindSpaceIndex
	kindBitmap
	kindCatalogIndex
	kindCatalogPage
	kindMark
)

var kinds = [...]struct{ magic, name string }{
	kindPage:       {"thinbdMP", "map page"},
	kindSuperblock: {"thinbdSB", "superblock"},
	kindLog:        {"thinbdLG", "log block"},
	kindSpaceIndex: {"thinbdSI", "space index"},
	kindBitmap:     {"thinbdBM", "space bitmap"},

	kindCatalogIndex: {"thinbdCI", "catalog index"},
	kindCatalogPage:  {"thinbdCP", "catalog page"},
	kindMark:         {"thinbdMK", "mark"},
}

func (k blockKind) String() string { return kinds[k].name }

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// BlockGeneration returns the generation in a metadata block's frame.
func BlockGeneration(block []byte) Generation {
	return Generation(le.Uint64(block[generationOffset:]))
}

// SetBlockGeneration sets the generation in a metadata block's frame.
func SetBlockGeneration(block []byte, g Generation) {
	le.PutUint64(block[generationOffset:], uint64(g))
}

// seal completes the frame of a block whose body and generation are set.
func seal(block []byte, kind blockKind, at PBN) {
	copy(block, kinds[kind].magic)
	le.PutUint64(block[addressOffset:], uint64(at))
	le.PutUint32(block[BodyEnd:], crc32.Checksum(block[:BodyEnd], castagnoli))
}

func hasMagic(block []byte, kind blockKind) bool {
	return string(block[:magicSize]) == kinds[kind].magic
}

// verify checks the frame of a block that was read from at.
func verify(block []byte, kind blockKind, at PBN) error {
	switch {
	case !hasMagic(block, kind):
		return damaged(kind, at, "wrong magic number")
	case le.Uint32(block[BodyEnd:]) != crc32.Checksum(block[:BodyEnd], castagnoli):
		return damaged(kind, at, "checksum mismatch")
	case PBN(le.Uint64(block[addressOffset:])) != at:
		return damaged(kind, at, fmt.Sprintf("it belongs at block %d", le.Uint64(block[addressOffset:])))
	}
	return nil
}

// readBlock reads and verifies one metadata block.
func readBlock(dev backing.Device, block []byte, kind blockKind, at PBN) error {
	if at >= MaxPBN {
		return damaged(kind, at, "no such block")
	}
	switch err := readAll(dev, block, at.Offset()); {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return damaged(kind, at, "past the end of the volume")
	case err != nil:
		return fmt.Errorf("read %s at block %d: %w", kind, at, err)
	}
	return verify(block, kind, at)
}

// writeBlock seals and writes one metadata block.
func writeBlock(dev backing.Device, block []byte, kind blockKind, at PBN) error {
	seal(block, kind, at)
	if err := writeAll(dev, block, at.Offset()); err != nil {
		return fmt.Errorf("write %s at block %d: %w", kind, at, err)
	}
	return nil
}
