package volume

import (
	"errors"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

const smallDisk, grownDisk = blockSize + 100, 1 << 30

func TestGrowRefusals(t *testing.T) {
	r := newRig(t, simdisk.Options{}, store.Layout{Size: smallDisk, LogSize: smallestLog})
	for _, size := range []int64{-1, smallDisk - 1, MaxSize + 1} {
		if err := r.Grow(size); !errors.Is(err, ErrDiskSize) {
			t.Errorf("growing to %d: %v", size, err)
		}
	}
	r.opts.ReadOnly = true
	r.reopen()
	must(t, r.Grow(smallDisk))
	if err := r.Grow(grownDisk); !errors.Is(err, syscall.EROFS) || r.Stats().Size != smallDisk {
		t.Errorf("read-only: %v, with %d bytes", err, r.Stats().Size)
	}
}

// The power goes at each call of a grow, and of a flushed write to the new part.
func TestGrowSurvivesPowerCuts(t *testing.T) {
	rng := seed.Rand(t)
	for cut, finished := int64(1), 0; finished < 10; cut++ {
		r := newRig(t, simdisk.Options{Size: 2 << 20}, store.Layout{Size: smallDisk, LogSize: smallestLog})
		r.put(filled(1, smallDisk), 0)
		must(t, r.Sync())
		var calls atomic.Int64
		r.handle.SetHook(func(simdisk.Call) error {
			if calls.Add(1) > cut/10 {
				return simdisk.ErrGone
			}
			return nil
		})
		grown := r.Grow(grownDisk) == nil
		_, err := r.WriteAt([]byte{2}, grownDisk-1)
		if err == nil && !grown {
			t.Fatal("a write reached the new part of a disk that had not grown")
		}
		flushed := err == nil && r.Sync() == nil
		r.disk.CutPower(rng)
		r.kill()
		r.open()

		r.expect(filled(1, smallDisk), 0)
		switch size := r.Stats().Size; {
		case size == grownDisk:
			r.expect(make([]byte, blockSize), smallDisk)
		case grown || size != smallDisk:
			t.Fatalf("the disk has %d bytes; Grow had succeeded: %v", size, grown)
		}
		if flushed {
			r.expect([]byte{2}, grownDisk-1)
			finished++
		}
		r.kill()
	}
}
