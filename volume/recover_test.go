package volume

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/rawleaf"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
	"github.com/thinbd/thinbd/mapping"
)

func (r *rig) checkpointNow() error {
	return r.checkpointIf(always)
}

// leaves returns the offsets of each leaf's extents.
func (r *rig) leaves() (leaves [][]int64) {
	var leaf []int64
	next := func(mapping.Page) {
		if len(leaf) > 0 {
			leaves, leaf = append(leaves, leaf), nil
		}
	}
	must(r.t, r.byDefault.Load().tree.Walk(mapping.Visitor{
		Enter:  func(mapping.Page) error { return nil },
		Leave:  next,
		Extent: func(e mapping.Mapping) error { leaf = append(leaf, e.LBN.Offset()); return nil },
		Fault:  func(err *mapping.PageError) { r.t.Fatalf("%v", err) },
	}))
	return leaves
}

// fill writes from off on until the volume is full, and returns where it stopped.
func (r *rig) fill(off int64) int64 {
	r.t.Helper()
	for _, p := range [][]byte{filled(1, 64*blockSize), filled(1, blockSize)} {
		for {
			_, err := r.WriteAt(p, off)
			if store.IsNoSpace(err) {
				break
			}
			must(r.t, err)
			off += int64(len(p))
		}
	}
	return off
}

// failSyncAfter makes every sync fail with err once block at has been written.
func failSyncAfter(at store.PBN, err error) simdisk.Hook {
	var written atomic.Bool
	return func(c simdisk.Call) error {
		if c.Op == simdisk.Write && c.Off == at.Offset() {
			written.Store(true)
		}
		if c.Op == simdisk.Sync && written.Load() {
			return err
		}
		return nil
	}
}

// After the failed sync, the host's cache shows a superblock that the medium lacks.
func TestACutAfterAFailedSyncAndARestart(t *testing.T) {
	rng := seed.Rand(t)
	for i := range 200 {
		r := newRig(t, simdisk.Options{}, store.Layout{Size: 1 << 30, LogSize: smallestLog})
		r.put(filled(1, blockSize), 0)
		must(t, r.checkpointNow())
		r.put(filled(2, blockSize), 2*blockSize)
		r.handle.SetHook(failSyncAfter(store.PBN(i%2), syscall.EIO))
		if r.checkpointNow() == nil {
			t.Fatal("the checkpoint did not fail")
		}
		r.kill()
		if _, err := OpenDevice(r.disk.Open().SetHook(failSyncAfter(store.PBN(i/2%2), simdisk.ErrGone)), r.opts); err == nil {
			t.Fatal("the recovery was not cut short")
		}
		r.disk.CutPower(rng)
		r.open()
		r.expect(filled(1, blockSize), 0)
		r.kill()
	}
}

// Trims in flight together merge leaves later than their replay does, which
// can take more pages than they did. The crashes come as the reserve runs out.
func TestRecoveryOfAFullVolumeMayNeedMorePages(t *testing.T) {
	const blocks, underfull = 64000, 50
	rng := seed.Rand(t)
	r := newRig(t, simdisk.Options{}, store.Layout{Size: 1 << 30, Capacity: 256 << 20, LogSize: 8 * smallestLog})
	must(t, r.Provision(0, blocks*blockSize))
	for i := int64(1); i < blocks; i += 2 {
		must(t, r.Trim(i*blockSize, blockSize))
	}
	var tipping []int64 // a trim of any makes its leaf merge
	for i, leaf := range r.leaves() {
		if i%2 == 0 && len(leaf) > underfull {
			must(t, r.Trim(leaf[underfull], leaf[len(leaf)-1]+blockSize-leaf[underfull]))
			tipping = append(tipping, leaf[0])
		}
	}
	r.reopen()
	r.fill(blocks * blockSize)
	must(t, r.Close())

	for range 12 {
		image := crashDuringTrims(t, r.disk.Clone(), tipping, rng)
		v, err := OpenDevice(image.Open(), r.opts)
		must(t, err)
		must(t, v.Close())
		mustBeSound(t, image)
	}
}

// crashDuringTrims returns the disk as it was before the first superblock write.
func crashDuringTrims(t *testing.T, disk *simdisk.Disk, offsets []int64, rng *rand.Rand) (image *simdisk.Disk) {
	handle := disk.Open()
	v, err := OpenDevice(handle, smallCache())
	must(t, err)
	handle.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.Read {
			time.Sleep(50 * time.Microsecond)
		} else if c.Op == simdisk.Write && c.Off == 0 && image == nil {
			image = disk.Clone()
		}
		return nil
	})
	work := make(chan int64, len(offsets))
	for _, i := range rng.Perm(len(offsets)) {
		work <- offsets[i]
	}
	close(work)
	var wg sync.WaitGroup
	for range 16 {
		wg.Go(func() {
			for off := range work {
				if err := v.Trim(off, blockSize); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	must(t, v.Close())
	if image == nil {
		t.Fatal("no superblock was written")
	}
	return image
}

func TestADamagedSpaceMapIsRebuilt(t *testing.T) {
	for _, magic := range []string{bitmapMagic, indexMagic} {
		r := newRig(t, simdisk.Options{}, terabyte)
		m := modelled{r.Volume, 0, make([]byte, 8<<20)}
		rng := seed.Rand(t)
		for i := range 2000 {
			must(t, m.change(rng, 5000))
			if i == 1500 {
				must(t, r.checkpointNow())
			}
		}
		must(t, r.Sync())
		r.kill()
		for _, at := range r.disk.Find(magic) {
			r.disk.Edit(at, func(b []byte) { b[3000] ^= 1 })
		}
		if !check(t, r.disk).Damaged() {
			t.Errorf("the checker missed damage to %s", magic)
		}
		r.open()
		r.put(filled(9, 4<<20), 1<<30)
		r.expect(m.want, 0)
	}
}

func TestAHostThatLimitsTheLengthOfAFile(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	r.handle.SetHook(func(c simdisk.Call) error {
		if c.Op != simdisk.Punch && c.Off+c.Length > 100<<20 {
			return syscall.EFBIG
		}
		return nil
	})
	p := filled(1, 128<<10)
	for i := range int64(30 * 8) {
		r.put(p, i/8<<30+i%8*int64(len(p)))
	}
	if got := r.Stats().MappedBytes; got != 30<<20 {
		t.Errorf("%d bytes are mapped", got)
	}
}

func TestARestartAfterAFailedSyncShowsOnlyWhatIsDurable(t *testing.T) {
	const off = 79 << 20 // beyond the superblocks and the largest log
	r := newRig(t, simdisk.Options{}, terabyte)
	must(t, r.Provision(0, off))
	r.put(filled(1, blockSize), off)
	must(t, r.Sync())
	r.put(filled(2, blockSize), off)
	r.handle.SetHook(func(simdisk.Call) error { return syscall.EIO })
	if r.Sync() == nil {
		t.Fatal("the sync did not fail")
	}
	r.kill()
	r.open()
	r.expect(filled(1, blockSize), off)
}

// badSectors fails reads of the given blocks while bad is set.
func badSectors(blocks []store.PBN, bad *atomic.Bool) simdisk.Hook {
	return func(c simdisk.Call) error {
		if c.Op == simdisk.Read && bad.Load() && slices.Contains(blocks, store.PBN(c.Off/blockSize)) {
			return syscall.EIO
		}
		return nil
	}
}

func TestASpaceMapOnABadSectorOfAFullHostIsRebuilt(t *testing.T) {
	r := newRig(t, simdisk.Options{}, store.Layout{Size: 1 << 40, LogSize: 2 * smallestLog})
	for i := range int64(3000) {
		r.put(filled(1, blockSize), 2*i*blockSize)
	}
	r.put(filled(2, blockSize), 1<<30)
	must(t, r.Trim(0, 2000*blockSize)) // so that the lowest free blocks are holes
	must(t, r.Close())
	r.disk.SetQuota(r.disk.Used())

	var bad atomic.Bool
	bad.Store(true)
	v, err := OpenDevice(r.disk.Open().SetHook(badSectors(r.disk.Find(bitmapMagic), &bad)), r.opts)
	must(t, err)
	expect(t, v, filled(2, blockSize), 1<<30)
	must(t, v.Close())
}

func TestAPageThatTheReplayCouldNotReadStaysLost(t *testing.T) {
	s := newSpecimen(t, true)
	var firstLeaves []store.PBN
	for _, at := range s.blocks(pageMagic) {
		s.disk.Edit(at, func(b []byte) {
			if b[24] == 0 && rawleaf.Read(b)[0].LBN == 0 {
				firstLeaves = append(firstLeaves, at)
			}
		})
	}
	var bad atomic.Bool
	bad.Store(true)
	opts := smallCache()
	opts.ReadOnly = true
	v, err := OpenDevice(s.disk.Open().SetHook(badSectors(firstLeaves, &bad)), opts)
	must(t, err)
	bad.Store(false)

	p := make([]byte, blockSize)
	if _, err := v.ReadAt(p, blockSize); !errors.Is(err, syscall.EIO) || v.TryReadAt(p, blockSize) {
		t.Errorf("a block that only the log maps: %v", err)
	}
	expect(t, v, s.want[500*blockSize:], 500*blockSize)
	must(t, v.Close())
}
