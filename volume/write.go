package volume

import (
	"syscall"

	"github.com/thinbd/thinbd/internal/aligned"
	"github.com/thinbd/thinbd/internal/store"
)

// WriteAt implements io.WriterAt. Mapped blocks are overwritten in place, and
// blocks of zeros leave a hole as it is. After an error, any part of p may
// have been written.
func (v *Volume) WriteAt(p []byte, off int64) (int, error) {
	err := v.change(off, int64(len(p)), syscall.ENOSPC, func() error { return v.write(p, off, v.fillSparse) })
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
	if v.opts.Direct || v.opts.ReadOnly || (off|length)%blockSize != 0 || v.enter() != nil {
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
	return v.writePiece(first, p, off, v.fillSparse) == nil && v.write(p[first.length:], off+first.length, v.fillSparse) == nil
}

// write stores p, and has fill store the pieces that fall in holes. The caller
// has locked its blocks.
func (v *Volume) write(p []byte, off int64, fill func([]byte, int64) error) error {
	for len(p) > 0 {
		pc, err := v.locate(off, int64(len(p)))
		if err == nil {
			err = v.writePiece(pc, p, off, fill)
		}
		if err != nil {
			return err
		}
		p, off = p[pc.length:], off+pc.length
	}
	return nil
}

func (v *Volume) writePiece(pc piece, p []byte, off int64, fill func([]byte, int64) error) error {
	if pc.hole {
		return fill(p[:pc.length], off)
	}
	return v.store.WriteData(p[:pc.length], pc.at)
}

// fillSparse is fill for only those blocks in which p is not all zeros.
func (v *Volume) fillSparse(p []byte, off int64) error {
	for len(p) > 0 {
		n := min(len(p), blockSize-int(off%blockSize))
		zero := aligned.IsZero(p[:n])
		for n < len(p) && aligned.IsZero(p[n:min(n+blockSize, len(p))]) == zero {
			n = min(n+blockSize, len(p))
		}
		if !zero {
			if err := v.fill(p[:n], off); err != nil {
				return err
			}
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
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
			err = v.fillBlocks(p[:n], store.LBN(off/blockSize))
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
	return v.fillBlocks(block, store.LBN(off/blockSize))
}

// fillBlocks is the first write of whole blocks: it allocates, writes, and
// only then maps. The log relies on that order.
func (v *Volume) fillBlocks(p []byte, lbn store.LBN) error {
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
			v.store.Abandon(e.After(done).Run())
			return err
		}
		p, lbn = p[e.Len.Bytes():], e.End()
	}
	return nil
}

// writeNew writes a prefix of p to blocks that nothing points to yet.
func (v *Volume) writeNew(p []byte, lbn store.LBN) (store.Extent, error) {
	e, err := v.store.Allocate(lbn, store.Blocks(len(p)/blockSize))
	if err != nil {
		return e, err
	}
	if err := v.store.WriteData(p[:e.Len.Bytes()], e.PBN.Offset()); err != nil {
		v.store.Abandon(e.Run())
		return e, err
	}
	return e, nil
}
