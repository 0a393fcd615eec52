package volume

import "github.com/thinbd/thinbd/mapping"

// piece is the start of a request that falls in one extent or hole.
type piece struct {
	length int64
	at     int64 // its byte offset in the volume
	hole   bool
}

func pieceOf(e mapping.Extent, off, length int64) piece {
	return piece{min(length, e.End().Offset()-off), e.PBN.Offset() + off%blockSize, e.Hole()}
}

// locate returns the first piece of the given bytes.
func (v *Volume) locate(off, length int64) (piece, error) {
	s := blocksOf(off, length)
	e, err := v.tree.Lookup(s.start, s.len())
	if err == nil {
		err = v.outdated.check(e)
	}
	return pieceOf(e, off, length), err
}

// tryLocate is locate if that needs no I/O, and otherwise returns false.
func (v *Volume) tryLocate(off, length int64) (piece, bool) {
	s := blocksOf(off, length)
	e, ok := v.tree.TryLookup(s.start, s.len())
	return pieceOf(e, off, length), ok && v.outdated.check(e) == nil
}
