package mapping

import "github.com/thinbd/thinbd/backing"

// LBN numbers a block of a disk.
type LBN uint64

// PBN numbers a block of the volume.
type PBN uint64

// Blocks is a length in blocks.
type Blocks uint64

// MaxLBN bounds a disk, at 1 PiB: every block of it has a lower number.
const MaxLBN LBN = 1 << 50 / backing.BlockSize

// Offset returns where the block starts on the disk, in bytes.
func (l LBN) Offset() int64 { return int64(l) * backing.BlockSize }

// Offset returns where the block starts in the volume, in bytes.
func (p PBN) Offset() int64 { return int64(p) * backing.BlockSize }

// Bytes returns the length in bytes.
func (n Blocks) Bytes() int64 { return int64(n) * backing.BlockSize }

// Extent maps Len blocks of a disk to as many of the volume. With a PBN of 0
// it describes a hole.
type Extent struct {
	LBN LBN
	PBN PBN
	Len Blocks
}

// Mapping is an extent or hole as a tree has it.
type Mapping struct {
	Extent
	Birth Generation // as in [Sharing]; 0 for a hole
}

// End returns the first block after the extent.
func (e Extent) End() LBN { return e.LBN + LBN(e.Len) }

// Hole reports whether the extent is unmapped.
func (e Extent) Hole() bool { return e.PBN == 0 }

// After returns what is left of the extent without its first n blocks.
func (e Extent) After(n Blocks) Extent {
	if !e.Hole() {
		e.PBN += PBN(n)
	}
	return Extent{e.LBN + LBN(n), e.PBN, e.Len - n}
}

// clip returns the part of e within [start, end), which may be empty.
func clip(e Extent, start, end LBN) Extent {
	start, end = max(start, e.LBN), min(end, e.End())
	if start >= end {
		return Extent{}
	}
	e = e.After(Blocks(start - e.LBN))
	e.Len = Blocks(end - start)
	return e
}

func (m Mapping) clip(start, end LBN) Mapping { return Mapping{clip(m.Extent, start, end), m.Birth} }
