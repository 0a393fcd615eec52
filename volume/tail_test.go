package volume

import (
	"slices"
	"syscall"
	"testing"

	"github.com/thinbd/thinbd/internal/base/identity"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

// kill ends v's process, and leaves its shared memory as it is.
func (w world) kill(v *Volume) {
	w.sim.Kill()
	_ = v.Close() // it frees the memory, and can write nothing
	w.machine.memory[store.TailVoidAt] = 0
}

// expectNewRun recovers the volume, which must say that it may have lost writes.
func (w world) expectNewRun(t *testing.T, cause identity.Cause) {
	t.Helper()
	v, err := w.recoverAndVerify(nil)
	must(t, err)
	defer v.Close()
	if found := v.store.Findings(); !found.Broken || found.Cause != cause {
		t.Errorf("it goes on from %+v, want a new run as %s", found.Continuity, cause)
	}
}

func openWorld(t *testing.T) (world, *Volume) {
	w := scenario{blocks: 4096, disk: simdisk.Options{Size: 32 << 20}, cachePages: 64}.build(t)
	v, err := w.open(nil, false)
	must(t, err)
	return w, v
}

// The process dies before it hears that a sync has failed, and Linux tells nobody else.
func TestAKillDuringAFailingSync(t *testing.T) {
	w, v := openWorld(t)
	w.kill(v)
	var failing func()
	v, err := w.open(func(c simdisk.Call) error {
		if c.Op != simdisk.Sync || failing == nil {
			return nil
		}
		failing()
		return syscall.EIO
	}, false)
	must(t, err)
	v.stopUpkeep()
	v.upkeep.Wait()
	must(t, w.write(v, sectorsPerBlock, sectorsPerBlock, false))
	failing = func() { // more than a table's worth of writes arrive while it hangs
		for block := 0; block < w.blocks; block += 2 {
			must(t, w.write(v, block*sectorsPerBlock, sectorsPerBlock, false))
		}
	}
	if v.Sync() == nil {
		t.Fatal("the sync did not fail")
	}
	w.kill(v)
	w.expectNewRun(t, identity.Replaced)
}

func TestAFailedSyncEndsTheRun(t *testing.T) {
	w, v := openWorld(t)
	_ = v.store.Fail(syscall.EIO)
	_ = v.Close()
	w.expectNewRun(t, identity.Failed)
}

// A copy that was opened elsewhere may have come just as far as the original.
func TestACopyWithTheSameGenerationIsNotTheSame(t *testing.T) {
	w, v := openWorld(t)
	must(t, v.Close())
	other := w.clone()
	for _, each := range []world{w, other} {
		v, err := each.open(nil, false)
		must(t, err)
		must(t, v.Close())
	}
	clear(w.machine.memory[store.TailHeadSize:]) // as a close does to a real file
	w.sim = other.sim
	w.expectNewRun(t, identity.Replaced)
}

func TestStaleSharedMemoryIsRefused(t *testing.T) {
	for name, later := range map[string]func(*Volume) error{
		"a flush":      (*Volume).Sync,
		"a checkpoint": func(v *Volume) error { return v.checkpointIf(always) },
	} {
		t.Run("after "+name, func(t *testing.T) {
			w, v := openWorld(t)
			v.stopUpkeep()
			v.upkeep.Wait()
			stale := slices.Clone(w.machine.memory)
			must(t, w.write(v, sectorsPerBlock, sectorsPerBlock, false))
			must(t, w.flush(func() error { return later(v) }))
			w.kill(v)
			w.machine.memory = stale
			w.expectNewRun(t, identity.Replaced)
		})
	}
}
