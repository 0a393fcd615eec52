package volume

import (
	"syscall"

	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// WriteAt implements io.WriterAt. Blocks that only this disk has are overwritten
// in place, and shared ones are replaced. Blocks of zeros take no new space, and
// with [Options.DetectZeroes] give up the space that they have.
// After an error, any part of p may have been written.
func (d *Disk) WriteAt(p []byte, off int64) (int, error) {
	err := d.change(off, int64(len(p)), syscall.ENOSPC, func() error { return d.write(p, off, d.writeThin) })
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

// TryWriteAt is WriteAt if that is unlikely to wait: for whole blocks, into the
// host's cache, with the map's page at hand. Otherwise, and on any error, it
// returns false, perhaps having written a part, and the caller should use WriteAt.
func (d *Disk) TryWriteAt(p []byte, off int64) bool {
	if !d.tryEnterToWrite() {
		return false
	}
	defer d.volume.leave()
	c, first := d.tryLockToWrite(p, off)
	if c == nil {
		return false
	}
	defer d.ranges.unlock(c)
	return d.writeFrom(first, p, off) == nil
}

// tryEnterToWrite is tryEnter, unless every write to the disk would wait or be refused.
func (d *Disk) tryEnterToWrite() bool {
	return !d.volume.opts.Direct && d.refusal == nil && d.tryEnter()
}

// tryLockToWrite locks the blocks of a write that TryWriteAt should make, and
// returns its first piece. For any other the claim is nil.
func (d *Disk) tryLockToWrite(p []byte, off int64) (*claim, piece) {
	v, length := d.volume, int64(len(p))
	if !wholeBlocks(p, off) || length == 0 {
		return nil, piece{}
	}
	c := d.tryLock(off, length, exclusive)
	if c == nil {
		return nil, piece{}
	}
	first, ok := d.tryLocate(off, length)
	if ok = ok && v.store.Err() == nil; ok && d.needsBlocks(first) {
		ok = !v.flusher.Throttled()
	} else if ok {
		ok = v.store.TryOverwrite(first.at, first.length)
	}
	if !ok {
		d.ranges.unlock(c)
		return nil, piece{}
	}
	return c, first
}

// writeFrom stores p, whose first piece is known.
func (d *Disk) writeFrom(first piece, p []byte, off int64) error {
	if err := d.writeThin(first, p[:first.length], off); err != nil {
		return err
	}
	return d.write(p[first.length:], off+first.length, d.writeThin)
}

// write cuts p into pieces, and calls put to store each. The caller has locked its blocks.
func (d *Disk) write(p []byte, off int64, put func(piece, []byte, int64) error) error {
	for len(p) > 0 {
		pc, err := d.locate(off, int64(len(p)))
		if err == nil {
			err = put(pc, p[:pc.length], off)
		}
		if err != nil {
			return err
		}
		p, off = p[pc.length:], off+pc.length
	}
	return nil
}

// writePiece stores p, which lies in one extent or hole.
func (d *Disk) writePiece(pc piece, p []byte, off int64) error {
	if d.needsBlocks(pc) {
		return d.fill(pc, p, off)
	}
	if err := d.volume.store.Overwrite(pc.at, int64(len(p))); err != nil {
		return err
	}
	return d.volume.writeData(p, pc.at)
}

// writeThin is writePiece that gives no new space to blocks of zeros, and with
// DetectZeroes takes away the space that they have.
func (d *Disk) writeThin(pc piece, p []byte, off int64) error {
	if !d.needsBlocks(pc) && !d.volume.opts.DetectZeroes {
		return d.writePiece(pc, p, off)
	}
	for len(p) > 0 {
		var err error
		n, zeros := leadingRun(p, off)
		if !zeros {
			err = d.writePiece(pc, p[:n], off)
		} else if !pc.hole {
			err = d.zero(off, int64(n))
		}
		if err != nil {
			return err
		}
		p, off, pc.at = p[n:], off+int64(n), pc.at+int64(n)
	}
	return nil
}

// leadingRun returns how much of p, which lies at off, is all zeros in each of
// its blocks or in none of them, and which.
func leadingRun(p []byte, off int64) (n int, zeros bool) {
	n = inFirstBlock(p, off)
	zeros = aligned.IsZero(p[:n])
	for n < len(p) && aligned.IsZero(p[n:min(n+blockSize, len(p))]) == zeros {
		n = min(n+blockSize, len(p))
	}
	return n, zeros
}

// fill stores p in new blocks, in place of the hole or the shared extent pc.
func (d *Disk) fill(pc piece, p []byte, off int64) error {
	for len(p) > 0 {
		var err error
		n := inFirstBlock(p, off)
		if n < blockSize {
			err = d.fillPartial(pc, p[:n], off)
		} else {
			n = len(p) - len(p)%blockSize
			err = d.fillBlocks(p[:n], mapping.LBN(off/blockSize))
		}
		if err != nil {
			return err
		}
		p, off, pc.at = p[n:], off+int64(n), pc.at+int64(n)
	}
	return nil
}

// fillPartial writes a whole new block for p, which is a part of one. Otherwise
// the rest of that block could show a former owner's data.
func (d *Disk) fillPartial(pc piece, p []byte, off int64) error {
	chunk := aligned.GetChunk()
	defer chunk.Release()
	block := chunk[:blockSize]
	if pc.hole {
		clear(block)
	} else if err := d.volume.readData(block, pc.at-off%blockSize); err != nil {
		return err
	}
	copy(block[off%blockSize:], p)
	return d.fillBlocks(block, mapping.LBN(off/blockSize))
}

// fillBlocks is the first write of whole blocks: it allocates, writes, and
// only then maps. The log relies on that order.
func (d *Disk) fillBlocks(p []byte, lbn mapping.LBN) error {
	for len(p) > 0 {
		e, err := d.writeNew(p, lbn)
		for rounds := 0; err != nil && d.volume.seekSpace(err, &rounds); {
			e, err = d.writeNew(p, lbn)
		}
		if err == nil {
			err = d.mapNew(e)
		}
		if err != nil {
			return err
		}
		p, lbn = p[e.Len.Bytes():], e.End()
	}
	return nil
}

// writeNew writes a prefix of p to blocks that nothing points to yet.
func (d *Disk) writeNew(p []byte, lbn mapping.LBN) (mapping.Extent, error) {
	e, err := d.volume.store.Allocate(d.entry.Slot, lbn, mapping.Blocks(len(p)/blockSize))
	if err != nil {
		return e, err
	}
	return e, d.volume.writeAllocated(p[:e.Len.Bytes()], e.PBN)
}

// writeAllocated fills blocks from Allocate, or else gives them back.
func (v *Volume) writeAllocated(p []byte, at mapping.PBN) (err error) {
	if v.joiner != nil {
		err = v.joiner.join(p, at.Offset())
	} else {
		err = v.writeData(p, at.Offset())
	}
	if err != nil {
		v.store.Abandon(store.Run{PBN: at, Len: mapping.Blocks(len(p) / blockSize)})
		return err
	}
	v.store.Vouch(at, p)
	return nil
}

// mapNew maps blocks that writeAllocated has filled, and gives back any that it cannot.
func (d *Disk) mapNew(e mapping.Extent) error {
	d.volume.flusher.Throttle()
	done, err := d.tree.Set(e)
	if err != nil {
		d.volume.store.Abandon(store.RunOf(e.After(done)))
	}
	return err
}
