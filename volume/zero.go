package volume

import (
	"syscall"

	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/mapping"
)

// Zero makes the given bytes read as zeros, and frees every block that it
// leaves all zeros. It costs time by the extents that it removes, and works on
// a full volume. The host gets the space back within seconds.
func (v *Volume) Zero(off, length int64) error {
	return v.change(off, length, syscall.ENOSPC, func() error { return v.zero(off, length) })
}

// Trim is Zero, except that a range past the end is EINVAL.
func (v *Volume) Trim(off, length int64) error {
	return v.change(off, length, syscall.EINVAL, func() error { return v.zero(off, length) })
}

// Provision writes zeros to the given bytes and maps all their blocks, so that
// later writes to them need no space.
func (v *Volume) Provision(off, length int64) error {
	return v.change(off, length, syscall.ENOSPC, func() error {
		for at, end := off, off+length; at < end; {
			zeros := aligned.Zeros(min(end-at, aligned.ChunkSize-at%blockSize))
			if err := v.write(zeros, at, v.writePiece); err != nil {
				return err
			}
			at += int64(len(zeros))
		}
		return nil
	})
}

func (v *Volume) zero(off, length int64) error {
	end := off + length
	if head := min(length, -off&(blockSize-1)); head > 0 {
		if err := v.zeroPartial(off, head); err != nil {
			return err
		}
		off += head
	}
	if tail := (end - off) % blockSize; tail > 0 {
		end -= tail
		if err := v.zeroPartial(end, tail); err != nil {
			return err
		}
	}
	if off == end {
		return nil
	}
	return v.unmap(blocksOf(off, end-off))
}

// zeroPartial zeroes a part of one block. The kernel trims in sectors, so two
// trims often share a block, and the second should free it.
func (v *Volume) zeroPartial(off, length int64) error {
	pc, err := v.locate(off, length)
	if err != nil || pc.hole {
		return err
	}
	chunk := aligned.GetChunk()
	defer chunk.Release()
	block, skip := chunk[:blockSize], off%blockSize
	if err := v.store.ReadData(block, pc.at-skip); err != nil {
		return err
	}
	clear(block[skip : skip+length])
	if aligned.IsZero(block) {
		return v.unmap(blocksOf(off, length))
	}
	return v.store.WriteData(block, pc.at-skip)
}

func (v *Volume) unmap(s span) error {
	v.flusher.Throttle()
	_, err := v.tree.Set(mapping.Extent{LBN: s.start, Len: s.len()})
	return err
}
