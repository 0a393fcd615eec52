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
			if d.tryExtend(b, off) {
				continue
			}
			pc, err := d.locate(off+b.length, b.wants())
			if err != nil {
				return err
			}
			b.add(pc)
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
	if d.volume.opts.Direct && d.volume.data == nil || !d.tryEnter() {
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

// tryExtend adds to a batch that starts at off the pieces that the next leaf has, if that needs no I/O.
func (d *Disk) tryExtend(b *batch, off int64) bool {
	s := blocksOf(off+b.length, b.wants())
	found := b.found[:aio.MaxReads-len(b.pieces)]
	found = found[:d.tree.TryLookupMany(found, s.start, s.len())]
	for _, m := range found {
		if d.outdated.check(m.Extent) != nil {
			return false
		}
		b.add(pieceOf(m, off+b.length, b.wants()))
	}
	return len(found) > 0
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
