package volume

import "syscall"

// Extent returns how many bytes from off on, up to length, are either all
// mapped or all a hole, and which. A hole reads as zeros, and a write to mapped
// bytes needs no space. If a part of the map cannot be read, the run ends
// there, and the error comes when it is asked for.
func (v *Volume) Extent(off, length int64) (n int64, allocated bool, err error) {
	if err := v.beginRequest(); err != nil {
		return 0, false, err
	}
	defer v.leave()
	if err := v.checkRange(off, length, syscall.EINVAL); err != nil {
		return 0, false, err
	}
	for n < length {
		pc, err := v.locate(off+n, length-n)
		if err != nil && n == 0 {
			return 0, false, v.explain(err)
		}
		if err != nil || n > 0 && pc.hole == allocated {
			break
		}
		n, allocated = n+pc.length, !pc.hole
	}
	return n, allocated, nil
}
