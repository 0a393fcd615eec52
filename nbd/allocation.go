package nbd

import "fmt"

// describeExtents returns a range's descriptors, in buf and as many as fit. A
// failure after the first just ends the list: the client asks again from there,
// and so gets the error for exactly the part that has it.
func (e *export) describeExtents(buf []byte, off, length int64) ([]byte, error) {
	out := buf[:0]
	for length > 0 && len(out) < len(buf) {
		n, allocated, err := e.extenter.Extent(off, length)
		if err == nil && (n <= 0 || n > length) {
			err = fmt.Errorf("backend reports an extent of %d bytes in a range of %d", n, length)
		}
		if err != nil {
			if len(out) == 0 {
				return out, err
			}
			break
		}
		var state uint32
		if !allocated {
			state = stateHole | stateZero
		}
		out = be.AppendUint32(be.AppendUint32(out, uint32(n)), state)
		off, length = off+n, length-n
	}
	return out, nil
}
