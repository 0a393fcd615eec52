package volume

import "github.com/thinbd/thinbd/mapping"

// piece is the start of a request that falls in one extent or hole.
type piece struct {
	length int64
	at     int64 // its byte offset in the volume
	hole   bool
	birth  mapping.Generation
}

func pieceOf(m mapping.Mapping, off, length int64) piece {
	return piece{length: min(length, m.End().Offset()-off), at: m.PBN.Offset() + off%blockSize, hole: m.Hole(), birth: m.Birth}
}

// inFirstBlock returns how much of p, which lies at off, is in its first block.
func inFirstBlock(p []byte, off int64) int { return min(len(p), blockSize-int(off%blockSize)) }

// wholeBlocks reports whether p, which lies at off, starts and ends between blocks.
func wholeBlocks(p []byte, off int64) bool { return (off|int64(len(p)))%blockSize == 0 }

// needsBlocks reports whether a write to pc must go to new blocks. A snapshot or
// another disk may have the ones that it has. The caller has locked them to write.
func (s *diskState) needsBlocks(pc piece) bool { return pc.hole || pc.birth < s.since }

// locate returns the first piece of the given bytes.
func (d *Disk) locate(off, length int64) (piece, error) {
	s := blocksOf(off, length)
	e, err := d.tree.Lookup(s.start, s.len())
	if err == nil {
		err = d.outdated.check(e.Extent)
	}
	return pieceOf(e, off, length), err
}

// tryLocate is locate if that needs no I/O, and otherwise returns false.
func (d *Disk) tryLocate(off, length int64) (piece, bool) {
	s := blocksOf(off, length)
	e, ok := d.tree.TryLookup(s.start, s.len())
	return pieceOf(e, off, length), ok && d.outdated.check(e.Extent) == nil
}
