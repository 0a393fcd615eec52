package volume

import (
	"syscall"

	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/mapping"
)

// Zero makes the given bytes read as zeros, and frees every block that it
// leaves all zeros. It takes time in proportion to the extents that it removes,
// and works on a full volume unless it meets shared blocks. The host gets the
// space back within seconds.
func (d *Disk) Zero(off, length int64) error {
	return d.change(off, length, syscall.ENOSPC, func() error { return d.zero(off, length) })
}

// Trim is Zero, except that a range past the end is EINVAL.
func (d *Disk) Trim(off, length int64) error {
	return d.change(off, length, syscall.EINVAL, func() error { return d.zero(off, length) })
}

// Provision writes zeros to the given bytes and maps all their blocks, so that
// later writes to them need no space until the next snapshot.
func (d *Disk) Provision(off, length int64) error {
	return d.change(off, length, syscall.ENOSPC, func() error {
		for at, end := off, off+length; at < end; {
			zeros := aligned.Zeros(min(end-at, aligned.ChunkSize-at%blockSize))
			if err := d.write(zeros, at, d.writePiece); err != nil {
				return err
			}
			at += int64(len(zeros))
		}
		return nil
	})
}

func (d *Disk) zero(off, length int64) error {
	end := off + length
	if head := min(length, -off&(blockSize-1)); head > 0 {
		if err := d.zeroPartial(off, head); err != nil {
			return err
		}
		off += head
	}
	if tail := (end - off) % blockSize; tail > 0 {
		end -= tail
		if err := d.zeroPartial(end, tail); err != nil {
			return err
		}
	}
	if off == end {
		return nil
	}
	return d.unmap(blocksOf(off, end-off))
}

// zeroPartial zeroes a part of one block. The kernel trims in sectors, so two
// trims often share a block, and the second should free it.
func (d *Disk) zeroPartial(off, length int64) error {
	pc, err := d.locate(off, length)
	if err != nil || pc.hole {
		return err
	}
	chunk := aligned.GetChunk()
	defer chunk.Release()
	block, skip := chunk[:blockSize], off%blockSize
	if err := d.volume.readData(block, pc.at-skip); err != nil {
		return err
	}
	unchanged := aligned.IsZero(block[skip : skip+length])
	clear(block[skip : skip+length])
	if aligned.IsZero(block) {
		return d.unmap(blocksOf(off, length))
	} else if unchanged {
		return nil // so a shared block stays shared
	}
	pc.at -= skip
	return d.writePiece(pc, block, off-skip)
}

func (d *Disk) unmap(s span) error {
	d.volume.flusher.Throttle()
	_, err := d.tree.Set(mapping.Extent{LBN: s.start, Len: s.len()})
	return err
}
