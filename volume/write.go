package volume

import (
	"syscall"

	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// WriteAt implements io.WriterAt. Mapped blocks are overwritten in place, and
// blocks of zeros leave a hole as it is, or with [Options.DetectZeroes] make
// one. After an error, any part of p may have been written.
func (v *Volume) WriteAt(p []byte, off int64) (int, error) {
	err := v.change(off, int64(len(p)), syscall.ENOSPC, func() error { return v.write(p, off, v.writeThin) })
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

// TryWriteAt is WriteAt if that is unlikely to wait: for whole blocks, into the
// host's cache, with the map's page at hand. Otherwise, and on any error, it
// returns false, perhaps having written a part, and the caller should use WriteAt.
func (v *Volume) TryWriteAt(p []byte, off int64) bool {
	length := int64(len(p))
	if v.opts.Direct || v.opts.ReadOnly || (off|length)%blockSize != 0 || v.beginRequest() != nil {
		return false
	}
	defer v.leave()
	if v.checkRange(off, length, syscall.ENOSPC) != nil || length == 0 {
		return false
	}
	c := v.ranges.tryLock(blocksOf(off, length), exclusive)
	if c == nil {
		return false
	}
	defer v.ranges.unlock(c)
	first, ok := v.tryLocate(off, length)
	if !ok || v.store.Err() != nil || first.hole && v.flusher.Throttled() {
		return false
	}
	return v.writeThin(first, p[:first.length], off) == nil && v.write(p[first.length:], off+first.length, v.writeThin) == nil
}

// write has put store p, piece by piece. The caller has locked its blocks.
func (v *Volume) write(p []byte, off int64, put func(piece, []byte, int64) error) error {
	for len(p) > 0 {
		pc, err := v.locate(off, int64(len(p)))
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
func (v *Volume) writePiece(pc piece, p []byte, off int64) error {
	if pc.hole {
		return v.fill(p, off)
	}
	return v.store.WriteData(p, pc.at)
}

// writeThin is writePiece that gives no new space to blocks of zeros, and with
// DetectZeroes takes away the space that they have.
func (v *Volume) writeThin(pc piece, p []byte, off int64) error {
	if !pc.hole && !v.opts.DetectZeroes {
		return v.writePiece(pc, p, off)
	}
	for len(p) > 0 {
		var err error
		n, zeros := leadingRun(p, off)
		if !zeros {
			err = v.writePiece(pc, p[:n], off)
		} else if !pc.hole {
			err = v.zero(off, int64(n))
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
	n = min(len(p), blockSize-int(off%blockSize))
	zeros = aligned.IsZero(p[:n])
	for n < len(p) && aligned.IsZero(p[n:min(n+blockSize, len(p))]) == zeros {
		n = min(n+blockSize, len(p))
	}
	return n, zeros
}

// fill stores p in a hole.
func (v *Volume) fill(p []byte, off int64) error {
	for len(p) > 0 {
		var n int
		var err error
		if skip := int(off % blockSize); skip > 0 || len(p) < blockSize {
			n = min(len(p), blockSize-skip)
			err = v.fillPartial(p[:n], off)
		} else {
			n = len(p) - len(p)%blockSize
			err = v.fillBlocks(p[:n], mapping.LBN(off/blockSize))
		}
		if err != nil {
			return err
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

// fillPartial pads p to its block, which may hold a former owner's data.
func (v *Volume) fillPartial(p []byte, off int64) error {
	chunk := aligned.GetChunk()
	defer chunk.Release()
	block := chunk[:blockSize]
	clear(block)
	copy(block[off%blockSize:], p)
	return v.fillBlocks(block, mapping.LBN(off/blockSize))
}

// fillBlocks is the first write of whole blocks: it allocates, writes, and
// only then maps. The log relies on that order.
func (v *Volume) fillBlocks(p []byte, lbn mapping.LBN) error {
	for len(p) > 0 {
		e, err := v.writeNew(p, lbn)
		for rounds := 0; err != nil && v.seekSpace(err, &rounds); {
			e, err = v.writeNew(p, lbn)
		}
		if err != nil {
			return err
		}
		v.flusher.Throttle()
		if done, err := v.tree.Set(e); err != nil {
			v.store.Abandon(store.RunOf(e.After(done)))
			return err
		}
		p, lbn = p[e.Len.Bytes():], e.End()
	}
	return nil
}

// writeNew writes a prefix of p to blocks that nothing points to yet.
func (v *Volume) writeNew(p []byte, lbn mapping.LBN) (mapping.Extent, error) {
	e, err := v.store.Allocate(lbn, mapping.Blocks(len(p)/blockSize))
	if err != nil {
		return e, err
	}
	if err := v.store.WriteData(p[:e.Len.Bytes()], e.PBN.Offset()); err != nil {
		v.store.Abandon(store.RunOf(e))
		return e, err
	}
	return e, nil
}
