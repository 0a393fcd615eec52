package volume

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

func TestHowManySyncsAFlushTakes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // so that the upkeep makes none
		r := newRig(t, simdisk.Options{}, terabyte)
		const small, large, far = blockSize, 2 << 20, 1 << 30
		for _, step := range []struct {
			what   string
			writes [][2]int // each an offset and a length
			syncs  int64
		}{
			{"the first since the open", [][2]int{{6 * far, small}}, 2},
			{"a first write", [][2]int{{0, small}}, 1},
			{"several", [][2]int{{far, 5 * small}, {2 * far, 100}}, 1},
			{"an overwrite of what an earlier flush has", [][2]int{{0, small}}, 1},
			{"an overwrite of what the last one to log has", [][2]int{{far, 100}}, 2},
			{"the same again", [][2]int{{far, 100}}, 1},
			{"a first write that is overwritten", [][2]int{{3 * far, small}, {3 * far, 100}}, 2},
			{"a large first write", [][2]int{{4 * far, large}}, 2},
			{"a small one after it", [][2]int{{5 * far, small}}, 1},
		} {
			before := r.Stats().Syncs
			for _, w := range step.writes {
				r.put(filled(1, w[1]), int64(w[0]))
			}
			must(t, r.Sync())
			if got := r.Stats().Syncs - before; got != step.syncs {
				t.Errorf("%s takes %d syncs, want %d", step.what, got, step.syncs)
			}
		}
	})
}

func TestAFlushWaitsOnlyForItsOwnRound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, simdisk.Options{}, terabyte)
		syncs := make(chan struct{})
		r.handle.SetHook(func(c simdisk.Call) error {
			if c.Op == simdisk.Sync {
				<-syncs
			}
			return nil
		})
		var answered atomic.Int32
		flush := func(n int) {
			for range n {
				go func() {
					if r.Sync() == nil {
						answered.Add(1)
					}
				}()
			}
			synctest.Wait()
		}
		flush(1)
		// Each arrives during the round before its own.
		for _, step := range []struct{ arrive, answered int }{{7, 1}, {3, 8}, {0, 11}} {
			flush(step.arrive)
			syncs <- struct{}{}
			if synctest.Wait(); int(answered.Load()) != step.answered {
				t.Errorf("%d flushes are answered, want %d", answered.Load(), step.answered)
			}
		}
		close(syncs)
	})
}

func TestRecoveryPassesOverABlockThatDidNotArrive(t *testing.T) {
	r := newRig(t, simdisk.Options{Size: 64 << 20}, store.Layout{Size: 1 << 20})
	r.put(filled(1, blockSize), 8*blockSize)
	must(t, r.Sync())
	data := content(0, 3*sectorsPerBlock, 1)
	r.put(data, 0)
	must(t, r.Sync())
	r.kill()
	for _, at := range r.disk.Find(string(data[blockSize:][:8])) {
		r.disk.Edit(at, func(b []byte) { copy(b[sectorSize:], "a former owner's") })
	}
	r.open()
	clear(data[blockSize : 2*blockSize])
	r.expect(data, 0)
}

func TestNoPoolOutlivesAClose(t *testing.T) {
	for flushed := range int64(40) {
		r := newRig(t, simdisk.Options{}, terabyte)
		for i := range flushed {
			must(t, r.Sync())
			r.put(filled(1, blockSize), i<<20)
		}
		if must(t, r.Close()); r.store.Backlog().Pooled {
			t.Fatalf("there is one after %d writes", flushed)
		}
	}
}

// The writes are too long to draw on the pool.
func TestThePoolGivesWayWhenSpaceRunsOut(t *testing.T) {
	const room, piece = 80 << 20, 32 * blockSize
	for name, c := range map[string]struct{ capacity, quota int64 }{"at capacity": {room, 0}, "full host": {0, room}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { // so that the pool is never idle
				r := newRig(t, simdisk.Options{}, store.Layout{Size: 1 << 40, Capacity: c.capacity})
				r.disk.SetQuota(c.quota)
				off := int64(0)
				for ; off < 50*blockSize; off += blockSize {
					r.put(filled(1, blockSize), off)
					must(t, r.Sync())
				}
				if !r.store.Backlog().Pooled {
					t.Fatal("there is no pool")
				}
				var err error
				for ; err == nil; off += piece {
					_, err = r.WriteAt(filled(2, piece), off)
				}
				if b := r.store.Backlog(); !store.IsNoSpace(err) || b.Pooled || b.Used < room-2*piece {
					t.Errorf("a write gave %v, with %+v", err, b)
				}
			})
		})
	}
}

func TestThePoolIsCountedAndGoesBackWhenIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, simdisk.Options{}, terabyte)
		const writes, pooled = 50, 128 * blockSize
		used, held := r.Stats().UsedBytes+writes*blockSize, r.disk.Used()+writes*blockSize
		for i := range int64(writes) {
			r.put(filled(1, blockSize), i<<20)
			must(t, r.Sync())
		}
		if r.Stats().UsedBytes < used+pooled || r.disk.Used() < held+pooled || r.disk.Used() > held+2<<20 {
			t.Errorf("under load, %d bytes are used and %d held beyond the data", r.Stats().UsedBytes-used, r.disk.Used()-held)
		}
		time.Sleep(5 * releaseDelay)
		synctest.Wait()
		if r.Stats().UsedBytes != used || r.disk.Used() != held {
			t.Errorf("when idle, %d bytes are used and %d held beyond the data", r.Stats().UsedBytes-used, r.disk.Used()-held)
		}
	})
}
