package nbd

import "errors"

// longWrite is a write that the reader receives piece by piece, so that a
// client which stops halfway holds one piece and not the whole payload.
type longWrite struct {
	whole    *request // nil if there is none
	off, end int64
}

// continueLongWrite hands the backend the remaining pieces as they arrive.
func (c *conn) continueLongWrite() error {
	w := &c.long
	if w.whole == nil {
		return nil
	}
	var err error
	for w.off < w.end && err == nil {
		c.startWorker()
		n := pieceLength(w.off, w.end-w.off, pieceSize)
		piece := c.admit(header{cmd: cmdWrite, offset: uint64(w.off)}, int(n))
		n = pieceLength(w.off, n, len(piece.buf.data))
		piece.length, piece.buf.data = uint32(n), piece.buf.data[:n]
		c.addPiece(w.whole, piece)
		w.off += n
		if err = c.startWrite(piece); errors.Is(err, errRelieved) {
			return err
		}
	}
	if c.endPiece(w.whole, nil) {
		c.proceed(w.whole)
	}
	w.whole = nil
	return err
}

func (c *conn) addPiece(whole, piece *request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	piece.whole = whole
	whole.pieces++
}

// endPiece frees a piece of a long write, or with nil the reader's hold on
// it. The caller that ends the last one gets true, and owns the whole.
func (c *conn) endPiece(whole, piece *request) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if piece != nil {
		if whole.err == nil || unanswered(piece.err) {
			whole.err = piece.err
		}
		c.freeRequest(piece)
	}
	whole.pieces--
	return whole.pieces == 0
}
