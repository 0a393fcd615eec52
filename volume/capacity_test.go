package volume

import (
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

func TestCapacityRefusals(t *testing.T) {
	r := newRig(t, simdisk.Options{Size: 16 << 20}, store.Layout{Size: 1 << 30})
	r.put(filled(1, 8<<20), 0)
	must(t, r.Trim(0, 6<<20))
	// The last is more than is used, but the device has data beyond it.
	for _, capacity := range []int64{-1, 1<<20 - 1, r.Stats().UsedBytes - 1, 16<<20 + 1, 1 << 50, 6 << 20} {
		if err := r.SetCapacity(capacity); !errors.Is(err, ErrCapacity) || r.Stats().Capacity != 16<<20 {
			t.Errorf("a capacity of %d: %v, and it is %d", capacity, err, r.Stats().Capacity)
		}
	}
	r.opts.ReadOnly = true
	r.reopen()
	if err := r.SetCapacity(0); !errors.Is(err, syscall.EROFS) {
		t.Errorf("read-only: %v", err)
	}
}

func TestAFileRefusesACapacityBelowWhatIsUsed(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	for _, r.opts.ReadOnly = range []bool{false, true} {
		r.reopen()
		if err := r.SetCapacity(r.Stats().UsedBytes - 1); !errors.Is(err, ErrCapacity) {
			t.Errorf("read-only %v: %v", r.opts.ReadOnly, err)
		}
	}
}

func TestAnOverhangCopiedToADeviceCanBeTrimmed(t *testing.T) {
	file := newRig(t, simdisk.Options{}, store.Layout{Size: 1 << 30, Capacity: 16 << 20})
	file.put(filled(1, 12<<20), 0)
	must(t, file.Trim(0, 10<<20))
	must(t, file.SetCapacity(6<<20))
	device, image := simdisk.New(simdisk.Options{Size: 16 << 20}), make([]byte, 16<<20)
	n, _ := file.handle.ReadAt(image, 0) // up to its end
	_, err := device.Open().WriteAt(image[:n], 0)
	must(t, err)

	var punches atomic.Int64
	v, err := OpenDevice(device.Open().SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.Punch && punches.Add(1) > 100 {
			return simdisk.ErrGone
		}
		return nil
	}), smallCache())
	must(t, err)
	must(t, v.Trim(0, 1<<30))
	must(t, v.Close())
	mustBeSound(t, device)
}

func TestALoweredCapacityCountsBlocksBeyondIt(t *testing.T) {
	const capacity = 6 << 20
	r := newRig(t, simdisk.Options{}, store.Layout{Size: 1 << 30, Capacity: 16 << 20})
	r.put(filled(1, 12<<20), 0)
	must(t, r.Trim(0, 10<<20))
	must(t, r.SetCapacity(capacity))
	for end := int64(1 << 29); end < 1<<29+2<<20; {
		end = r.fill(end)
		r.reopen()
		r.expect(filled(1, 2<<20), 10<<20)
		if st := r.Stats(); st.Capacity != capacity || st.UsedBytes > capacity || r.disk.Used() > capacity || st.UsedBytes < capacity-1<<20 {
			t.Fatalf("the host holds %d bytes, with %+v", r.disk.Used(), st)
		}
	}

	// The first release refuses a volume that has this bit, so it must not stay.
	overhangs := func() (set bool) {
		r.disk.Edit(0, func(b []byte) { set = b[40] == 1 })
		return set
	}
	before := overhangs()
	must(t, r.Trim(10<<20, 2<<20))
	if r.reopen(); !before || overhangs() {
		t.Errorf("with blocks beyond the capacity, the feature was set: %v; without: %v", before, overhangs())
	}
}

func TestALoweredCapacityLeavesTheRestOfADeviceAlone(t *testing.T) {
	const capacity = 5<<20 + blockSize
	r := newRig(t, simdisk.Options{Size: 16 << 20}, store.Layout{Size: 1 << 30})
	r.put(filled(1, 12<<20), 0)
	must(t, r.Trim(0, 12<<20))
	must(t, r.SetCapacity(capacity))
	r.handle.SetHook(func(c simdisk.Call) error {
		if c.Off+c.Length > capacity {
			t.Errorf("%+v", c)
		}
		return nil
	})
	must(t, r.Trim(0, r.fill(0)))
	must(t, r.Close())
}

// Clients write and trim while the capacity goes up and down, the file grows
// and shortens, and the power goes.
func TestCapacityAndLengthSurvivePowerCuts(t *testing.T) {
	const low, high = 4 << 20, 32 << 20
	rng := seed.Rand(t)
	w := scenario{blocks: 4096, capacity: high, cachePages: 64}.build(t)
	var lowered, shortened atomic.Int64
	for round := 0; round < defaultCuts/10 || lowered.Load() == 0 || shortened.Load() == 0; round++ {
		if round == 2000 {
			t.Fatal("the load never lowers the capacity, or never shortens the file")
		}
		var armed atomic.Pointer[fuse]
		var length atomic.Int64
		v, err := w.recoverAndVerify(func(c simdisk.Call) error {
			if c.Op == simdisk.Truncate && length.Swap(c.Off) > c.Off {
				shortened.Add(1)
			}
			return armed.Load().burn(c)
		})
		must(t, err)
		f := powerCuts{rand: rng}.newFuse(300)
		armed.Store(f)
		var wg sync.WaitGroup
		for range 2 {
			r := rand.New(rand.NewPCG(rng.Uint64(), 0))
			wg.Go(func() {
				for !f.blown.Load() {
					first, n := w.pick(r, 1000*sectorsPerBlock)
					err := errors.Join(w.request(v, r), w.write(v, first, n/4+1, false))
					if r.IntN(2) == 0 {
						first, _ = w.pick(r, 1)
						err = errors.Join(err, w.trim(v.Trim, first, len(w.settled)-first))
					}
					if errors.Is(err, errWrong) || err != nil && !f.blown.Load() && !w.excuses(err) {
						t.Error(err)
						f.blown.Store(true)
					}
				}
			})
		}
		settled, next := v.Stats().Capacity, int64(0)
		for ; !f.blown.Load(); v.reclaim() {
			if next = low + high - settled; v.SetCapacity(next) == nil {
				if settled = next; next == low {
					lowered.Add(1)
				}
			}
		}
		wg.Wait()
		w.cutPower(rng)
		_ = v.Close() // it frees the memory, and can write nothing

		v, err = w.open(nil, true)
		must(t, err)
		if got := v.Stats().Capacity; got != settled && got != next {
			t.Fatalf("the capacity is %d, after %d was set and %d asked for", got, settled, next)
		}
		must(t, v.Close())
	}
	t.Logf("lowered %d times and shortened %d", lowered.Load(), shortened.Load())
}
