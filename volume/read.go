package volume

import (
	"io"
	"syscall"
)

// ReadAt implements io.ReaderAt.
func (d *Disk) ReadAt(p []byte, off int64) (int, error) {
	c, err := d.begin(blocksOf(off, int64(len(p))), shared)
	if err != nil {
		return 0, err
	}
	defer d.end(c)
	n := min(int64(len(p)), d.size.Load()-max(off, 0))
	if n < 0 {
		return 0, io.EOF
	}
	if err := d.checkRange(off, n, syscall.EINVAL); err != nil {
		return 0, err
	}
	if err := d.read(p[:n], off); err != nil {
		return 0, d.explain(err)
	}
	if n < int64(len(p)) {
		return int(n), io.EOF
	}
	return len(p), nil
}

// read fills p. The caller has locked its blocks.
func (d *Disk) read(p []byte, off int64) error {
	for len(p) > 0 {
		var b batch
		for b.wants(len(p)) {
			pc, err := d.locate(off+b.length, int64(len(p))-b.length)
			if err != nil {
				return err
			}
			b.add(pc)
		}
		// A read that may not wait still starts its I/O, so the runs of a
		// fragmented range are fetched side by side.
		runs := b.runs()
		if len(runs) > 1 {
			for i := range runs {
				runs[i].done = d.volume.tryReadData(runs[i].of(p), runs[i].at)
			}
		}
		for _, r := range runs {
			if r.done {
				continue
			}
			if err := d.volume.readData(r.of(p), r.at); err != nil {
				return err
			}
		}
		b.spread(p)
		p, off = p[b.length:], off+b.length
	}
	return nil
}

// TryReadAt fills p if that needs no waiting. Otherwise, and on any error, it
// returns false, with anything in p, and the caller should use ReadAt.
func (d *Disk) TryReadAt(p []byte, off int64) bool {
	if d.volume.opts.Direct && d.volume.data == nil {
		return false
	}
	c := d.tryBegin(off, int64(len(p)), shared)
	if c == nil {
		return false
	}
	defer d.end(c)
	for len(p) > 0 {
		var b batch
		for b.wants(len(p)) {
			pc, ok := d.tryLocate(off+b.length, int64(len(p))-b.length)
			if !ok {
				return false
			}
			b.add(pc)
		}
		for _, r := range b.runs() {
			if !d.volume.tryReadData(r.of(p), r.at) {
				return false
			}
		}
		b.spread(p)
		p, off = p[b.length:], off+b.length
	}
	return true
}
