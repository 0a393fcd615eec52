package volume

import (
	"bytes"
	"errors"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

// newCachedRig returns a volume that holds n blocks of ones, with an empty data
// cache and its map in memory.
func newCachedRig(t *testing.T, n int) *rig {
	r := newRig(t, simdisk.Options{}, terabyte)
	r.withDataCache()
	r.put(filled(1, n*blockSize), 0)
	must(t, r.Sync())
	return r
}

func dataCounts(v *Volume) (hits, misses uint64) {
	s := v.Stats().DataCache
	return s.Hits[DataBlocks], s.Misses[DataBlocks]
}

func TestMissesReachTheDeviceInOneCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // so that no probe of the host adds a read
		r := newCachedRig(t, 32)
		for _, block := range []int64{0, 10, 31} {
			r.expect(filled(1, 100), block*blockSize+7)
		}
		reads := &r.count()[simdisk.Read]
		for range 2 {
			r.expect(filled(1, 32*blockSize), 0)
		}
		if hits, misses := dataCounts(r.Volume); reads.Load() != 1 || hits != 3+32 || misses != 32 {
			t.Errorf("%d reads, %d hits and %d misses", reads.Load(), hits, misses)
		}
	})
}

func TestAReadMayBeLongerThanTheDataCache(t *testing.T) {
	r := newCachedRig(t, 500)
	r.expect(filled(1, 499*blockSize), 100)
	r.expect(filled(1, 500*blockSize), 0)
}

func TestClonesShareOneFetchWhichNoShrinkWaitsFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // so that no probe of the host adds a read
		r := newCachedRig(t, 4)
		clones := []string{"a", "b", "c", "d", "e"}
		must(t, r.Clone(DefaultDisk, clones...))
		release := make(chan struct{})
		var reads atomic.Int64
		r.handle.SetHook(func(c simdisk.Call) error {
			if c.Op == simdisk.Read {
				reads.Add(1)
				<-release
			}
			return nil
		})
		var readers sync.WaitGroup
		for _, name := range clones {
			d := r.attach(name)
			readers.Go(func() {
				p := make([]byte, 4*blockSize)
				if _, err := d.ReadAt(p, 0); err != nil || !bytes.Equal(p, filled(1, len(p))) {
					t.Errorf("%s read something else: %v", name, err)
				}
			})
		}
		synctest.Wait()
		r.data.fetching.mu.Lock()
		if queued := len(r.data.fetching.queue); queued != len(clones) {
			t.Errorf("%d of %d readers are fetching, or waiting for the fetch", queued, len(clones))
		}
		r.data.fetching.mu.Unlock()
		err := errors.Join(r.data.resizer.SetTarget(tinyDataCache), r.data.resizer.Wait(t.Context()))
		close(release)
		readers.Wait()
		if _, misses := dataCounts(r.Volume); err != nil || reads.Load() != 1 || misses != 4 {
			t.Errorf("%d reads and %d misses: %v", reads.Load(), misses, err)
		}
	})
}

func TestAFailedWriteLeavesNoCopy(t *testing.T) {
	r := newCachedRig(t, 3)
	r.expect(filled(1, 3*blockSize), 0)
	pc, err := r.byDefault.Load().locate(0, blockSize)
	must(t, err)
	r.handle.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.Write && c.Off == pc.at {
			return syscall.EIO
		}
		return nil
	})
	if _, err := r.WriteAt(filled(2, 2*blockSize), 0); err == nil {
		t.Fatal("the write did not fail")
	}
	r.handle.SetHook(nil)
	_, err = r.handle.WriteAt(filled(2, blockSize), pc.at) // the part that got through
	must(t, err)
	r.expect(append(filled(2, blockSize), filled(1, 2*blockSize)...), 0)
}

func TestReadsOfOneBlockInAScanDoNotPromoteIt(t *testing.T) {
	const blocks = 400
	r := newCachedRig(t, blocks)
	for off := int64(0); off < blocks*blockSize; off += 512 {
		r.expect(filled(1, 512), off)
	}
	if s := r.Stats().DataCache; s.SmallToMain+s.GhostToMain != 0 || s.Misses[DataBlocks] != blocks {
		t.Errorf("%+v", s)
	}
}

func TestTheDataCacheServesNothingOnceTheMarkIsLost(t *testing.T) {
	onSharedDevice(t, func(t *testing.T, _ *simdisk.Disk, a, b, _ *sharer) {
		opts := smallCache()
		opts.DataCacheSize = MinCacheSize
		v, err := OpenDevice(a, opts)
		must(t, err)
		defer v.Close()
		must(t, writeAndSync(v, 1))
		expectFill(t, v, 1)
		p := make([]byte, blockSize)
		if !v.TryReadAt(p, 0) {
			t.Error("the block is not cached")
		}

		time.Sleep(2500 * time.Millisecond) // past the probe that follows a request, and between two renewals
		resume := a.stall(simdisk.Read)
		must(t, writeAndSync(b.mustOpen(t), 2))
		if v.TryReadAt(p, 0) {
			t.Error("a block was served while the mark had lapsed")
		}
		resume()
		if _, err := v.ReadAt(p, 0); err == nil {
			t.Errorf("a block of %d was served after the mark was lost", p[0])
		}
	})
}

func TestResizeDataCache(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	if err := r.ResizeDataCache(MinCacheSize); !errors.Is(err, ErrCacheSize) {
		t.Errorf("without a data cache: %v", err)
	}
	r.withDataCache()
	for _, size := range []int64{-1, 0, MinCacheSize - 1, r.opts.DataCacheMax + 1} {
		if err := r.ResizeDataCache(size); !errors.Is(err, ErrCacheSize) {
			t.Errorf("a data cache of %d bytes: %v", size, err)
		}
	}
}

// The sizes are an eighth of those that "scripts/bench datacache" uses.
func TestTheHotSetOutlivesAScanAndAShrink(t *testing.T) {
	const cache, hot, scan, request = 16 << 20, 3 << 20, 900 << 17, 128 << 10
	path := filepath.Join(t.TempDir(), "disk.img")
	must(t, Create(path, CreateOptions{Size: hot + scan}))
	opts := DefaultOptions()
	opts.Direct, opts.DataCacheSize, opts.DataCacheMax = true, cache, cache
	v, err := Open(path, opts)
	must(t, err)
	defer v.Close()
	must(t, v.Provision(0, hot+scan))
	p := aligned.Make(request)
	read := func(start, end int64) {
		for off := start; off < end; off += request {
			_, err := v.ReadAt(p, off)
			must(t, err)
		}
	}
	for range 3 {
		read(0, hot)
	}
	if !v.TryReadAt(p, 0) {
		t.Error("with direct I/O, TryReadAt declines a hit")
	}
	read(hot, hot+scan)
	must(t, v.ResizeDataCache(cache/2))
	must(t, v.data.resizer.Wait(t.Context()))

	before, _ := dataCounts(v)
	read(0, hot)
	after, _ := dataCounts(v)
	if size := v.Stats().DataCacheSize; after-before < hot/blockSize*9/10 || size != cache/2 {
		t.Errorf("%d of %d hot blocks hit in a cache of %d bytes", after-before, hot/blockSize, size)
	}
}
