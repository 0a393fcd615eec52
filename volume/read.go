package volume

import (
	"io"
	"slices"
	"syscall"

	"github.com/thinbd/thinbd/internal/base/aio"
)

// fewRuns is the least number of reads that are cheaper to make together, which takes two system calls.
const fewRuns = 4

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
	b := getBatch()
	defer b.release()
	for ; len(p) > 0; p, off = p[b.length:], off+b.length {
		for b.begin(p); b.wants() > 0; {
			if err := d.extend(b, off); err != nil {
				return err
			}
		}
		// A read that may not wait still starts its I/O, so the runs of a
		// fragmented range are fetched side by side.
		if len(b.runs) > 1 {
			d.volume.tryReadRuns(b.runs)
		}
		for _, r := range b.runs {
			if r.Done {
				continue
			}
			if err := d.volume.readData(r.Into, r.Off); err != nil {
				return err
			}
		}
		b.spread()
	}
	return nil
}

// TryReadAt fills p if that needs no waiting. Otherwise, and on any error, it
// returns false, with anything in p, and the caller should use ReadAt.
func (d *Disk) TryReadAt(p []byte, off int64) bool {
	if d.volume.readsAlwaysWait() || !d.tryEnter() {
		return false
	}
	defer d.volume.leave()
	c := d.tryLock(off, int64(len(p)), shared)
	if c == nil {
		return false
	}
	defer d.ranges.unlock(c)
	b := getBatch()
	defer b.release()
	for b.begin(p); b.wants() > 0; {
		if !d.tryExtend(b, off) {
			return false
		}
	}
	// More than one batch takes long enough to be worth another core.
	if b.length < int64(len(p)) || !d.volume.tryReadRuns(b.runs) {
		return false
	}
	b.spread()
	return true
}

// readsAlwaysWait reports whether data is cached neither by the host nor by the volume.
func (v *Volume) readsAlwaysWait() bool { return v.opts.Direct && v.data == nil }

// extend adds to a batch that starts at off the next pieces, from one leaf.
func (d *Disk) extend(b *batch, off int64) error {
	s := blocksOf(off+b.length, b.wants())
	n, err := d.tree.LookupMany(b.room(), s.start, s.len())
	if err != nil {
		return err
	}
	return d.addFound(b, off, n)
}

// tryExtend is extend if that needs no I/O, and otherwise returns false.
func (d *Disk) tryExtend(b *batch, off int64) bool {
	s := blocksOf(off+b.length, b.wants())
	n := d.tree.TryLookupMany(b.room(), s.start, s.len())
	return n > 0 && d.addFound(b, off, n) == nil
}

// addFound adds the n mappings that a lookup has left in the batch's room.
func (d *Disk) addFound(b *batch, off int64, n int) error {
	for _, m := range b.found[:n] {
		if err := d.outdated.check(m.Extent); err != nil {
			return err
		}
		b.add(pieceOf(m, off+b.length, b.wants()))
	}
	return nil
}

// tryReadRuns makes the reads that need no waiting, and reports whether that was all of them.
func (v *Volume) tryReadRuns(runs []aio.Read) bool {
	if v.data != nil || len(runs) < fewRuns || !v.store.TryReadEach(runs) {
		for i, r := range runs {
			runs[i].Done = v.tryReadData(r.Into, r.Off)
		}
	}
	return !slices.ContainsFunc(runs, func(r aio.Read) bool { return !r.Done })
}
