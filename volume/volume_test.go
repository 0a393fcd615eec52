package volume

import (
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

var terabyte = store.Layout{Size: 1 << 40}

func TestFilesKeepData(t *testing.T) {
	for _, direct := range []bool{false, true} {
		path := filepath.Join(t.TempDir(), "disk.img")
		must(t, Create(path, CreateOptions{Size: MaxSize}))
		opts := smallCache()
		opts.Direct = direct
		v, err := Open(path, opts)
		must(t, err)
		m := modelled{v, MaxSize - 1<<20, make([]byte, 1<<20)}
		r := seed.Rand(t)
		for range 200 {
			must(t, m.change(r, 20000))
		}
		must(t, v.Close())

		v, err = Open(path, opts)
		must(t, err)
		expect(t, v, m.want, m.base)
		must(t, v.Close())
		if report, err := Check(t.Context(), path, CheckOptions{}); err != nil || len(report.Problems) > 0 {
			t.Errorf("check: %+v, %v", report, err)
		}
	}
}

func TestBadRequests(t *testing.T) {
	const size = 1 << 20
	r := newRig(t, simdisk.Options{}, store.Layout{Size: size})
	p := filled(1, 10)
	read := func(off int64) error { _, err := r.ReadAt(p, off); return err }
	write := func(off int64) error { _, err := r.WriteAt(filled(1, 10), off); return err }
	for name, c := range map[string]struct{ got, want error }{
		"read before the start":  {read(-1), syscall.EINVAL},
		"read over the end":      {read(size - 5), io.EOF},
		"read far past it":       {read(math.MaxInt64), io.EOF},
		"write before the start": {write(-1), syscall.EINVAL},
		"write over the end":     {write(size - 5), syscall.ENOSPC},
		"write that overflows":   {write(math.MaxInt64 - 1), syscall.ENOSPC},
		"zero over the end":      {r.Zero(1, size), syscall.ENOSPC},
		"provision over the end": {r.Provision(1, size), syscall.ENOSPC},
		"trim over the end":      {r.Trim(1, math.MaxInt64), syscall.EINVAL},
		"trim backwards":         {r.Trim(10, -5), syscall.EINVAL},
		"trim nothing":           {r.Trim(size, 0), nil},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("%s: got %v, want %v", name, c.got, c.want)
		}
	}
	if st := r.Stats(); st.MappedBytes != 0 {
		t.Errorf("%d bytes are mapped", st.MappedBytes)
	}

	r.opts.ReadOnly = true
	r.reopen()
	if err := write(0); !errors.Is(err, syscall.EROFS) {
		t.Errorf("write to a read-only volume: %v", err)
	}
	must(t, r.Close())
	for _, err := range []error{read(0), write(0), r.Sync(), r.Close(), r.Stats().Err} {
		if !errors.Is(err, os.ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	}
}

func TestWhatTakesSpace(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	mapped := func(step string, blocks int64) {
		t.Helper()
		if got := r.Stats().MappedBytes; got != blocks*blockSize {
			t.Errorf("after %s, %d blocks are mapped, want %d", step, got/blockSize, blocks)
		}
	}
	p := make([]byte, 10*blockSize)
	r.put(p, 100)
	mapped("zeros over a hole", 0)
	p[5*blockSize] = 1
	r.put(p, 100)
	mapped("one byte among zeros", 1)
	must(t, r.Provision(1<<30+1, 100*blockSize))
	mapped("provisioning", 102)
	r.put(filled(7, 2*blockSize), 0)
	must(t, r.Trim(0, blockSize+512))
	mapped("a trim that ends inside a block", 103)
	must(t, r.Trim(blockSize+512, 1<<40-blockSize-512))
	mapped("the trim that follows it", 0)
}

func TestDetectZeroes(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	r.opts.DetectZeroes = true
	r.reopen()
	want := filled(1, 10*blockSize)
	r.put(want, 0)
	clear(want[100 : 9*blockSize+100])
	want[5*blockSize] = 2
	r.put(want[100:], 100)
	r.expect(want, 0)
	must(t, r.Provision(1<<30, blockSize))
	if got := r.Stats().MappedBytes / blockSize; got != 4 {
		t.Errorf("%d blocks are mapped, want the three with data and the provisioned one", got)
	}
}

func TestScatteredWritesTakeTheirOwnSize(t *testing.T) {
	const written = 64 << 20
	rng := seed.Rand(t)
	r := newRig(t, simdisk.Options{}, terabyte)
	empty := r.disk.Used()
	for range written / blockSize {
		r.put(filled(1, blockSize), rng.Int64N(1<<24)*blockSize)
	}
	r.reopen()
	if got := r.disk.Used() - empty; got > written*102/100 {
		t.Errorf("%d bytes take %d of the host", written, got)
	}
	must(t, r.Trim(0, 1<<40))
	r.reopen()
	if got := r.disk.Used() - empty; got > 2<<20 {
		t.Errorf("after a trim of everything, %d bytes are left", got)
	}
}

func TestWritesIntoOneHoleAllLand(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	want := make([]byte, 200*blockSize)
	var wg sync.WaitGroup
	for sector := range blockSize / 512 {
		wg.Go(func() {
			for off := sector * 512; off < len(want); off += blockSize {
				copy(want[off:], filled(byte(sector+1), 512))
				if _, err := r.WriteAt(want[off:off+512], int64(off)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	r.expect(want, 0)
}

// A read that has looked its block up stalls. The trim behind it must wait, or
// the block could have a new owner by the time the read goes on.
func TestATrimWaitsForAReadInFlight(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, simdisk.Options{}, terabyte)
		r.put(filled(1, blockSize), 0)
		resume := make(chan struct{})
		r.handle.SetHook(func(c simdisk.Call) error {
			if c.Op == simdisk.Read {
				<-resume
			}
			return nil
		})
		var wg sync.WaitGroup
		wg.Go(func() { r.expect(filled(1, blockSize), 0) })
		synctest.Wait()
		wg.Go(func() { must(t, r.Trim(0, blockSize)) })
		time.Sleep(10 * releaseDelay)
		r.put(filled(2, blockSize), 1<<30)
		close(resume)
		wg.Wait()
		r.expect(make([]byte, blockSize), 0)
	})
}

func TestAFlushWithNoMapChangeIsOneSync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // so that the upkeep makes none
		r := newRig(t, simdisk.Options{}, terabyte)
		r.put(filled(1, blockSize), 0)
		must(t, r.Sync())
		r.put(filled(2, blockSize), 0)
		calls := r.count()
		must(t, r.Sync())
		if syncs, writes := calls[simdisk.Sync].Load(), calls[simdisk.Write].Load(); syncs != 1 || writes != 0 {
			t.Errorf("%d syncs and %d writes", syncs, writes)
		}
	})
}

func TestUpkeep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, simdisk.Options{}, terabyte)
		empty := r.disk.Used()
		r.put(filled(1, 8<<20), 0)
		must(t, r.Trim(0, 8<<20))
		time.Sleep(2 * releaseDelay)
		if left := r.disk.Used() - empty; left > 1<<20 {
			t.Errorf("%d bytes are still held after a trim", left)
		}

		r.put(filled(2, blockSize), 1<<30)
		time.Sleep(r.opts.DirtyAge + time.Second)
		calls := r.count()
		time.Sleep(24 * time.Hour)
		for op := range calls {
			if n := calls[op].Load(); n > 0 {
				t.Errorf("an idle volume called %v %d times", simdisk.Op(op), n)
			}
		}

		r.disk.CutPower(seed.Rand(t))
		r.kill()
		r.open()
		r.expect(filled(2, blockSize), 1<<30) // never flushed, but older than the age limit
	})
}

func TestACrashLeavesNothingOnTheHost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, simdisk.Options{}, terabyte)
		empty := r.disk.Used()
		r.put(filled(1, 8<<20), 0)
		r.kill()
		r.open()
		synctest.Wait()
		if st := r.Stats(); st.Clean || st.MappedBytes != 0 || r.disk.Used()-empty > 1<<20 {
			t.Errorf("the host holds %d bytes more than before, with %+v", r.disk.Used()-empty, st)
		}
	})
}

func TestTryDeclinesWhatWouldWait(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	p := filled(1, blockSize)
	r.put(p, 0)
	r.reopen()
	try := func(when string, want bool) {
		t.Helper()
		if read, wrote := r.TryReadAt(p, 0), r.TryWriteAt(p, 0); read != want || wrote != want {
			t.Errorf("%s: read %v, wrote %v", when, read, wrote)
		}
	}
	try("with the leaf not cached", false)
	r.expect(p, 0)
	try("with the leaf cached", true)
	ranges := &r.byDefault.Load().ranges
	held := ranges.lock(span{0, 1}, exclusive)
	try("with the block locked", false)
	ranges.unlock(held)
	if r.TryWriteAt(p[:512], 0) || r.TryWriteAt(p, 1<<40) {
		t.Error("it took a part of a block, or one past the end")
	}
}

func TestNeighbouringExtentsAreReadTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // so that no probe of the host adds a read
		r := newRig(t, simdisk.Options{}, terabyte)
		want := make([]byte, 16*blockSize)
		for block := 1; block < 16; block += 2 {
			copy(want[block*blockSize:], filled(byte(block), blockSize))
		}
		r.put(want, 0)
		calls := r.count()
		r.expect(want[100:], 100)
		if extents, reads := r.Stats().Extents, calls[simdisk.Read].Load(); extents != 8 || reads != 1 {
			t.Errorf("%d extents took %d reads", extents, reads)
		}
	})
}

func TestExtent(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	for block := int64(999); block >= 10; block-- { // backwards, so that it spans extents and leaves
		r.put([]byte{1}, block*blockSize)
	}
	for _, c := range []struct {
		off, length, n int64
		allocated      bool
	}{
		{1, 1 << 39, 10*blockSize - 1, false},
		{10*blockSize + 1, 1 << 39, 990*blockSize - 1, true},
		{10 * blockSize, 5, 5, true},
		{1000 * blockSize, 1 << 39, 1 << 39, false},
	} {
		if n, allocated, err := r.Extent(c.off, c.length); n != c.n || allocated != c.allocated || err != nil {
			t.Errorf("%+v: got %d, %v, %v", c, n, allocated, err)
		}
	}
}
