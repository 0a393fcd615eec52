package nbd

// The answer to BLOCK_STATUS has a chunk for each selected context. Until it is
// sent, the request's buffer holds a section for each: the context's ID and the
// length of its descriptors, in 32 bits each, and then the descriptors.
const sectionHeaderSize = 8

// contexts returns how many metadata contexts the client has selected.
func (e *export) contexts(t terms) int {
	if t.allocation {
		return 1 + len(e.bitmaps)
	}
	return len(e.bitmaps)
}

// statusSize returns the size of the buffer for a valid BLOCK_STATUS request.
func (c *conn) statusSize(h header) int {
	contexts := c.export.contexts(c.terms)
	descriptors := maxDescriptors / contexts
	if h.flags&cmdFlagReqOne != 0 {
		descriptors = 1
	}
	return contexts * (sectionHeaderSize + descriptors*descriptorSize)
}

// describeStatus returns the sections for a range, in buf, of which each may take an equal share.
func (c *conn) describeStatus(buf []byte, off, length int64) ([]byte, error) {
	out, room := buf[:0], len(buf)/c.export.contexts(c.terms)-sectionHeaderSize
	add := func(id uint32, describe func(buf []byte, off, length int64) ([]byte, error)) error {
		start := len(out) + sectionHeaderSize
		descriptors, err := describe(buf[start:start+room], off, length)
		out = be.AppendUint32(be.AppendUint32(out, id), uint32(len(descriptors)))[:start+len(descriptors)]
		return err
	}
	if c.allocation {
		if err := add(allocationID, c.export.describeExtents); err != nil {
			return out, err
		}
	}
	for i, b := range c.export.bitmaps {
		if err := add(firstBitmapID+uint32(i), b.describe); err != nil {
			return out, err
		}
	}
	return out, nil
}

// addStatus adds a chunk for each section in r's buffer.
func (c *conn) addStatus(r *request) {
	for rest := r.buf.data; len(rest) > 0; {
		id, descriptors := be.Uint32(rest), rest[sectionHeaderSize:][:be.Uint32(rest[4:])]
		rest = rest[sectionHeaderSize+len(descriptors):]
		be.PutUint32(c.addChunk(r, chunkBlockStatus, len(rest) == 0, 4, descriptors), id)
	}
}
