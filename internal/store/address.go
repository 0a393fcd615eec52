package store

import (
	"slices"

	"github.com/thinbd/thinbd/backing"
)

const (
	blockSize = backing.BlockSize

	// MaxSize is the largest virtual disk, in bytes.
	MaxSize = 1 << 50
	// maxPBN bounds the backing store: every block on it has a lower number.
	maxPBN PBN = 1 << 36
	// MaxLBN bounds the virtual disk: every block of it has a lower number.
	MaxLBN LBN = MaxSize / blockSize
)

// LBN numbers a block of the virtual disk.
type LBN uint64

// PBN numbers a block of the backing store.
type PBN uint64

// Blocks is a length in blocks.
type Blocks uint64

// Generation numbers a checkpoint. A metadata block carries the generation of
// the first checkpoint that can refer to it.
type Generation uint64

// Offset returns where the block starts on the virtual disk, in bytes.
func (l LBN) Offset() int64 { return int64(l) * blockSize }

// Offset returns where the block starts in the backing store, in bytes.
func (p PBN) Offset() int64 { return int64(p) * blockSize }

// Bytes returns the length in bytes.
func (n Blocks) Bytes() int64 { return int64(n) * blockSize }

// Run is a range of the backing store.
type Run struct {
	PBN PBN
	Len Blocks
}

func (r Run) end() PBN { return r.PBN + PBN(r.Len) }

func (r Run) overlaps(other Run) bool { return max(r.PBN, other.PBN) < min(r.end(), other.end()) }

// blocksIn returns how many blocks it takes to hold so many bytes.
func blocksIn(bytes int64) PBN { return PBN((bytes + blockSize - 1) / blockSize) }

// Contains reports whether part is a non-empty part of r.
func (r Run) Contains(part Run) bool { return part.within(r.PBN, r.end()) }

// within reports whether r is a non-empty part of [lo, hi). It is safe against
// overflow, for runs read from the device.
func (r Run) within(lo, hi PBN) bool {
	return r.Len > 0 && r.PBN >= lo && r.PBN < hi && r.Len <= Blocks(hi-r.PBN)
}

// Extent maps Len blocks of the virtual disk to as many of the backing store.
// With a PBN of 0, where the first superblock lives, it describes a hole.
type Extent struct {
	LBN LBN
	PBN PBN
	Len Blocks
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

// Run returns the extent's place in the backing store.
func (e Extent) Run() Run { return Run{e.PBN, e.Len} }

// runsOf returns the runs that the blocks make up, in ascending order.
func runsOf(blocks []PBN) (runs []Run) {
	for _, p := range slices.Sorted(slices.Values(blocks)) {
		runs = appendRun(runs, Run{p, 1})
	}
	return runs
}

// appendRun appends r, or extends the last run if r follows it.
func appendRun(runs []Run, r Run) []Run {
	if last := len(runs) - 1; last >= 0 && runs[last].end() == r.PBN {
		runs[last].Len += r.Len
		return runs
	}
	return append(runs, r)
}
