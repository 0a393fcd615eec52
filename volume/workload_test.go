package volume

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

// errWrong marks what no fault of the disk can excuse.
var errWrong = errors.New("invariant broken")

// scenario is a volume to put under load.
type scenario struct {
	name       string
	blocks     int // the disk's size
	disk       simdisk.Options
	capacity   int64
	quota      int64 // host space beyond what the volume holds at the start
	cachePages int
	dataPages  int // of the data cache; 0 for none
	direct     bool
	fullLeaves bool // or else small ones
	manyDisks  bool // the load also takes snapshots, clones, rolls back, renames and deletes
}

// target is a Disk, or the default disk of a Volume.
type target interface {
	io.ReaderAt
	io.WriterAt
	TryReadAt(p []byte, off int64) bool
	TryWriteAt(p []byte, off int64) bool
	Zero(off, length int64) error
	Trim(off, length int64) error
	Provision(off, length int64) error
}

// excuses reports whether err only says that a store which can fill up is full.
func (s scenario) excuses(err error) bool {
	return store.IsNoSpace(err) && (s.capacity > 0 || s.quota > 0 || s.disk.Size > 0)
}

// world is a simulated disk, and what its client knows.
type world struct {
	scenario
	*oracle
	sim     *simdisk.Disk
	machine *machine
	family  *family // which takes the oracle's place, with manyDisks
}

// build returns a closed volume in which every other block is mapped.
func (s scenario) build(t failer) world {
	w := world{s, newOracle(s.blocks * sectorsPerBlock), simdisk.New(s.disk), new(machine), nil}
	must(t, store.Format(w.sim.Open(), store.Layout{Size: int64(s.blocks) * blockSize, Capacity: s.capacity, LogSize: 2 * smallestLog}, false))
	v, err := w.open(nil, false)
	must(t, err)
	for block := 0; block < s.blocks; block += 2 {
		must(t, w.write(v, block*sectorsPerBlock, sectorsPerBlock, false))
	}
	must(t, w.verifyAll(v, never, true))
	must(t, v.Close())
	if s.quota > 0 {
		w.sim.SetQuota(w.sim.Used() + s.quota)
	}
	return w
}

func (w world) clone() world {
	w.oracle, w.sim, w.machine = w.oracle.clone(), w.sim.Clone(), new(machine)
	if w.manyDisks {
		w.family = &family{certain: members{DefaultDisk: {oracle: w.oracle}}}
	}
	return w
}

// open is OpenDevice without the lower limit on the cache, so that a map small
// enough to verify quickly still does not fit.
func (w world) open(hook simdisk.Hook, readOnly bool) (*Volume, error) {
	opts := DefaultOptions()
	opts.CacheSize, opts.CacheMax = int64(w.cachePages)*blockSize, 2*int64(w.cachePages)*blockSize
	opts.DirtyAge, opts.ReadOnly = 5*time.Millisecond, readOnly
	opts.DataCacheSize, opts.DataCacheMax = int64(w.dataPages)*blockSize, 4*int64(w.dataPages)*blockSize
	opts.Direct = w.direct
	if !w.fullLeaves {
		opts.leafExtents = smallLeaves
	}
	v := &Volume{opts: opts}
	if err := v.open(w.sim.Open().SetHook(hook), w.machine.site()); err != nil {
		return nil, errors.Join(err, v.closeCache())
	}
	return v, nil
}

func (w world) write(v target, first, n int, zeros bool) error {
	return w.change(first, n, zeros, func(content func() []byte) error {
		p, off := content(), int64(first)*sectorSize
		if v.TryWriteAt(p, off) { // as package nbd does
			return nil
		}
		_, err := v.WriteAt(p, off)
		return err
	})
}

// writeEach makes a few writes of whole blocks at once, as package nbd does.
func (w world) writeEach(d *Disk, r *rand.Rand, data [][]byte, offsets []int64, done []bool) error {
	i := len(data)
	if i == len(done) {
		d.TryWriteEach(data, offsets, done)
		return nil
	}
	first, n := w.pick(r, 2*sectorsPerBlock)
	first -= first % sectorsPerBlock
	var others error
	err := w.change(first, (n+sectorsPerBlock-1)/sectorsPerBlock*sectorsPerBlock, r.IntN(10) == 0, func(content func() []byte) (err error) {
		p, off := content(), int64(first)*sectorSize
		if others = w.writeEach(d, r, append(data, p), append(offsets, off), done); !done[i] {
			_, err = d.WriteAt(p, off)
		}
		return err
	})
	return cmp.Or(others, err)
}

func (w world) zero(do func(off, length int64) error, first, n int) error {
	return w.change(first, n, true, func(func() []byte) error { return do(int64(first)*sectorSize, int64(n)*sectorSize) })
}

// trim also checks that a trim needs no space, if no block can be shared.
func (w world) trim(do func(off, length int64) error, first, n int) error {
	err := w.zero(do, first, n)
	if store.IsNoSpace(err) && !errors.Is(err, errInjected) && !w.manyDisks {
		return fmt.Errorf("%w: a trim failed: %w", errWrong, err)
	}
	return err
}

func (w world) read(v target, first, n int) error {
	p, off, start := make([]byte, n*sectorSize), int64(first)*sectorSize, w.tick()
	done := make([]bool, 2)
	if d, isDisk := v.(*Disk); isDisk && n%2 == 0 {
		half := len(p) / 2
		d.TryReadEach([][]byte{p[half:], p[:half]}, []int64{off + int64(half), off}, done)
	} else if v.TryReadAt(p, off) {
		done = nil
	}
	if slices.Contains(done, false) {
		if _, err := v.ReadAt(p, off); err != nil {
			return err
		}
	}
	if err := w.verify(p, first, start, false); err != nil {
		return fmt.Errorf("%w: a read: %w", errWrong, err)
	}
	return nil
}

// pick draws up to maxLen sectors. Half the time they lie in the first few
// blocks, where requests will meet.
func (w world) pick(r *rand.Rand, maxLen int) (first, n int) {
	sectors := len(w.settled)
	first, n = r.IntN(sectors), 1+r.IntN(maxLen)
	if r.IntN(2) == 0 {
		first %= 16 * sectorsPerBlock
	}
	if r.IntN(2) == 0 {
		first, n = first/sectorsPerBlock*sectorsPerBlock, (n/sectorsPerBlock+1)*sectorsPerBlock
	}
	return first, min(n, sectors-first)
}

// request makes one random request.
func (w world) request(v *Volume, r *rand.Rand) error {
	if w.manyDisks {
		return w.family.request(w, v, r)
	}
	return w.requestOf(v, v.byDefault.Load(), r)
}

func (w world) requestOf(v *Volume, d *Disk, r *rand.Rand) error {
	first, n := w.pick(r, 3*sectorsPerBlock)
	switch x := r.IntN(200); {
	case x < 8:
		return w.writeEach(d, r, nil, nil, make([]bool, 2+r.IntN(7)))
	case x < 80:
		return w.write(d, first, n, false)
	case x < 90: // with FUA
		if err := w.write(d, first, n, false); err != nil {
			return err
		}
		if err := w.flush(v.Sync); err != nil || x < 84 {
			return err
		} else if x < 88 { // while that flush is unconfirmed
			return w.write(d, first, 1+r.IntN(n), false)
		}
		return w.trim(d.Trim, first, 1+r.IntN(n))
	case x < 95:
		return w.write(d, first, n, true)
	case x < 100:
		return w.zero(d.Provision, first, n)
	case x < 110:
		return w.trim(d.Zero, first, n)
	case x < 140:
		return w.trim(d.Trim, first, n)
	case x < 141: // whole leaves
		first, n = w.pick(r, 500*sectorsPerBlock)
		return w.trim(d.Trim, first, n)
	case x < 145: // a stream
		first, n = w.pick(r, 50*sectorsPerBlock)
		return w.write(d, first, n, false)
	case x < 155:
		return w.flush(v.Sync)
	case x < 159:
		return v.checkpointIf(always)
	case x < 163:
		return v.resizer.SetTarget(w.cachePages + r.IntN(w.cachePages))
	case x < 167 && v.data != nil:
		return v.data.resizer.SetTarget(w.dataPages + r.IntN(3*w.dataPages))
	}
	return w.read(d, first, n)
}

// verifyVolume checks that every sector of every disk is one that the invariants allow after a crash.
func (w world) verifyVolume(v *Volume, settle bool) error {
	if w.manyDisks {
		return w.family.verify(v, settle)
	}
	return w.verifyAll(v, w.flushed, settle)
}

// recoverAndVerify checks what a crash has left: the checker finds it sound, it
// opens, and every sector is one that the invariants allow.
func (w world) recoverAndVerify(hook simdisk.Hook) (*Volume, error) {
	report, err := checkCopy(w.sim)
	if err != nil {
		return nil, fmt.Errorf("check: %w", err)
	}
	if len(report.Problems) > 0 {
		return nil, fmt.Errorf("check: %+v", report.Problems[0])
	}
	v, err := w.open(hook, false)
	if err != nil {
		return nil, fmt.Errorf("open: %w", err)
	}
	if err := errors.Join(w.judgeIncarnation(v), w.verifyVolume(v, true)); err != nil {
		return nil, errors.Join(err, v.Close())
	}
	return v, nil
}
