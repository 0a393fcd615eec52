package volume

import "syscall"

// Extent returns how many bytes from off on, up to length, are either all
// mapped or all a hole, and which. A hole reads as zeros, and a write to mapped
// bytes needs no space unless they are shared. If a part of the map cannot be read, the run ends
// there, and the error comes when it is asked for.
func (d *Disk) Extent(off, length int64) (n int64, allocated bool, err error) {
	// One block is enough to keep the disk from being deleted or rolled back meanwhile.
	c, err := d.begin(blocksOf(off, 1), shared)
	if err != nil {
		return 0, false, err
	}
	defer d.end(c)
	if err := d.checkRange(off, length, syscall.EINVAL); err != nil {
		return 0, false, err
	}
	for n < length {
		pc, err := d.locate(off+n, length-n)
		if err != nil && n == 0 {
			return 0, false, d.explain(err)
		}
		if err != nil || n > 0 && pc.hole == allocated {
			break
		}
		n, allocated = n+pc.length, !pc.hole
	}
	return n, allocated, nil
}
