package store

import (
	"slices"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/mapping"
)

const (
	blockSize = backing.BlockSize

	// MaxSize is the largest disk, in bytes.
	MaxSize = 1 << 50
	// MaxPBN bounds the volume: every block of it has a lower number.
	MaxPBN PBN = 1 << 36
)

// The store speaks of blocks in the map's terms, and uses nothing else of it.
type (
	// LBN numbers a block of a disk.
	LBN = mapping.LBN
	// PBN numbers a block of the volume.
	PBN = mapping.PBN
	// Blocks is a length in blocks.
	Blocks = mapping.Blocks
	// Extent maps blocks of a disk to blocks of the volume.
	Extent = mapping.Extent
	// Generation numbers a checkpoint.
	Generation = mapping.Generation
)

// Run is a range of the volume.
type Run struct {
	PBN PBN
	Len Blocks
}

func (r Run) end() PBN { return r.PBN + PBN(r.Len) }

func (r Run) overlaps(other Run) bool { return max(r.PBN, other.PBN) < min(r.end(), other.end()) }

// blocksIn returns how many blocks it takes to hold so many bytes.
func blocksIn(bytes int64) PBN { return PBN((bytes + blockSize - 1) / blockSize) }

// within reports whether r is a non-empty part of [lo, hi). It is safe against
// overflow, for runs read from the device.
func (r Run) within(lo, hi PBN) bool {
	return r.Len > 0 && r.PBN >= lo && r.PBN < hi && r.Len <= Blocks(hi-r.PBN)
}

// RunOf returns an extent's place in the volume.
func RunOf(e Extent) Run { return Run{e.PBN, e.Len} }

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

// slotShift is where a slot starts in a diskAddress.
const slotShift = 40

// diskAddress lays all disks end to end, with gaps between them. That is how the
// log and the allocator's windows tell one disk from another.
func diskAddress(slot Slot, lbn LBN) LBN { return LBN(slot)<<slotShift | lbn }

func splitAddress(address LBN) (Slot, LBN) {
	return Slot(address >> slotShift), address & (1<<slotShift - 1)
}
