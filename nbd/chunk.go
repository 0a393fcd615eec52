package nbd

import "bytes"

// minHole is the shortest run of zeros for which a read is split. A chunk costs
// the client a few system calls, which a shorter one would not repay.
const minHole = 16 << 10

// addChunks adds the structured reply to r, or the part for its current piece.
func (c *conn) addChunks(r *request) {
	switch {
	case r.err != nil:
		b := c.addChunk(r, chunkError, true, 6, nil)
		be.PutUint32(b, uint32(statusOf(r.err)))
		be.PutUint16(b[4:], 0) // no message: the cause is for the server's log
	case r.cmd == cmdBlockStatus:
		c.addStatus(r)
	case r.length == 0:
		c.addChunk(r, chunkNone, true, 0, nil)
	default:
		c.addContent(r)
	}
}

// addContent finds holes in the bytes that were read, and not in the backend's
// map. That takes no second lookup, and no racing write can make it wrong.
func (c *conn) addContent(r *request) {
	p, off := r.piece()
	for len(p) > 0 {
		start, end := findHole(p, off)
		if start > 0 {
			done := start == len(p) && !r.partial
			be.PutUint64(c.addChunk(r, chunkData, done, 8, p[:start]), uint64(off))
		}
		if end > start {
			b := c.addChunk(r, chunkHole, end == len(p) && !r.partial, 12, nil)
			be.PutUint64(b, uint64(off)+uint64(start))
			be.PutUint32(b[8:], uint32(end-start))
		}
		p, off = p[end:], off+int64(end)
	}
}

// addChunk adds a chunk whose payload is some bytes of fields, which it returns
// for the caller to fill in, followed by data.
func (c *conn) addChunk(r *request, kind chunkType, done bool, fields int, data []byte) []byte {
	var flags uint16
	if done {
		flags = chunkFlagDone
	}
	b := c.addHead(chunkHeaderSize + fields)
	be.PutUint32(b, magicChunk)
	be.PutUint16(b[4:], flags)
	be.PutUint16(b[6:], uint16(kind))
	be.PutUint64(b[8:], r.cookie)
	be.PutUint32(b[16:], uint32(fields+len(data)))
	if len(data) > 0 {
		c.vector = append(c.vector, data)
	}
	return b[chunkHeaderSize:]
}

var zeroBlock [blockSize]byte

// findHole returns the first run of zero blocks in p, which lies at off on the
// disk, that is minHole long or all of p. With none, both bounds are len(p).
// A block of data is usually ruled out by its first bytes.
func findHole(p []byte, off int64) (start, end int) {
	worthwhile := min(minHole, len(p))
	for end < len(p) {
		n := min(blockSize-int((off+int64(end))%blockSize), len(p)-end)
		if !bytes.Equal(p[end:end+n], zeroBlock[:n]) {
			if end-start >= worthwhile {
				return start, end
			}
			start = end + n
		}
		end += n
	}
	if end-start < worthwhile {
		return end, end
	}
	return start, end
}
