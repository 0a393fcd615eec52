package volume

import (
	"io"
	"syscall"
)

// ReadAt implements io.ReaderAt.
func (v *Volume) ReadAt(p []byte, off int64) (int, error) {
	if err := v.beginRequest(); err != nil {
		return 0, err
	}
	defer v.leave()
	n := min(int64(len(p)), v.size.Load()-max(off, 0))
	if n < 0 {
		return 0, io.EOF
	}
	if err := v.checkRange(off, n, syscall.EINVAL); err != nil {
		return 0, err
	}
	defer v.ranges.unlock(v.ranges.lock(blocksOf(off, n), shared))
	if err := v.read(p[:n], off); err != nil {
		return 0, v.explain(err)
	}
	if n < int64(len(p)) {
		return int(n), io.EOF
	}
	return len(p), nil
}

// read fills p. The caller has locked its blocks.
func (v *Volume) read(p []byte, off int64) error {
	for len(p) > 0 {
		var b batch
		for b.wants(len(p)) {
			pc, err := v.locate(off+b.length, int64(len(p))-b.length)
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
				runs[i].done = v.store.TryReadData(runs[i].of(p), runs[i].at)
			}
		}
		for _, r := range runs {
			if r.done {
				continue
			}
			if err := v.store.ReadData(r.of(p), r.at); err != nil {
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
func (v *Volume) TryReadAt(p []byte, off int64) bool {
	if v.opts.Direct || v.beginRequest() != nil {
		return false
	}
	defer v.leave()
	if v.checkRange(off, int64(len(p)), syscall.EINVAL) != nil {
		return false
	}
	c := v.ranges.tryLock(blocksOf(off, int64(len(p))), shared)
	if c == nil {
		return false
	}
	defer v.ranges.unlock(c)
	for len(p) > 0 {
		var b batch
		for b.wants(len(p)) {
			pc, ok := v.tryLocate(off+b.length, int64(len(p))-b.length)
			if !ok {
				return false
			}
			b.add(pc)
		}
		for _, r := range b.runs() {
			if !v.store.TryReadData(r.of(p), r.at) {
				return false
			}
		}
		b.spread(p)
		p, off = p[b.length:], off+b.length
	}
	return true
}
