package backing

import "github.com/thinbd/thinbd/internal/base/aligned"

// piece is a part of an unaligned transfer, with the aligned buffer around it.
type piece struct {
	data []byte // the caller's bytes
	buf  []byte
	off  int64 // where buf belongs
	skip int   // where data belongs in buf
}

// bounce cuts an unaligned transfer into pieces that fit an aligned buffer.
func (f *hostFile) bounce(p []byte, off int64, transfer func(piece) error) (int, error) {
	chunk := aligned.GetChunk()
	defer chunk.Release()
	done := 0
	for done < len(p) {
		at := off + int64(done)
		skip := int(at % aligned.To)
		n := min(len(p)-done, len(chunk)-skip)
		span := (skip + n + aligned.To - 1) / aligned.To * aligned.To
		if err := transfer(piece{p[done : done+n], chunk[:span], at - int64(skip), skip}); err != nil {
			return done, err
		}
		done += n
	}
	return done, nil
}

func (f *hostFile) readPiece(p piece) error {
	if _, err := f.file.ReadAt(p.buf, p.off); err != nil {
		return err
	}
	copy(p.data, p.buf[p.skip:])
	return nil
}

func (f *hostFile) writePiece(p piece) error {
	last := len(p.buf) - aligned.To
	if p.skip > 0 {
		if _, err := f.file.ReadAt(p.buf[:aligned.To], p.off); err != nil {
			return err
		}
	}
	if p.skip+len(p.data) < len(p.buf) && (last > 0 || p.skip == 0) {
		if _, err := f.file.ReadAt(p.buf[last:], p.off+int64(last)); err != nil {
			return err
		}
	}
	copy(p.buf[p.skip:], p.data)
	_, err := f.file.WriteAt(p.buf, p.off)
	return err
}
