package volume

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

var errInjected = errors.New("injected")

// For every N, a run of recovery, requests and close has its Nth call of one
// kind fail. Whatever was acknowledged, before the fault or after, must hold.
func TestEveryCallMayFail(t *testing.T) {
	base := seed.Pick(t)
	crashed := scenario{blocks: 14000, cachePages: 10}.build(t)
	v, err := crashed.open(nil, false)
	must(t, err)
	for block := 1; block < crashed.blocks/10; block += 90 {
		must(t, crashed.write(v, block*sectorsPerBlock, 1, false))
	}
	must(t, crashed.flush(v.Sync))
	must(t, crashed.verifyAll(v, never, true))
	crashed.sim.Kill()
	_ = v.Close()
	// A free end to cut off gives every run a change of length, whatever its random requests are.
	file := crashed.sim.Open()
	info, err := file.Stat()
	must(t, errors.Join(err, file.SetLength(info.Size+16<<20)))

	eio, enospc := fmt.Errorf("%w %w", errInjected, syscall.EIO), fmt.Errorf("%w %w", errInjected, syscall.ENOSPC)
	for op, faults := range map[simdisk.Op][]error{
		simdisk.Read:     {eio},
		simdisk.Write:    {eio, enospc, io.ErrShortWrite},
		simdisk.Sync:     {eio, enospc},
		simdisk.Allocate: {eio, enospc},
		simdisk.Punch:    {eio},
		simdisk.Truncate: {eio, enospc},
	} {
		for _, fault := range faults {
			t.Run(fmt.Sprint(op, " ", fault), func(t *testing.T) {
				t.Parallel()
				n := 1
				for ; ; n = nextFault(op, n) {
					fired, err := runWithFault(crashed.clone(), rand.New(rand.NewPCG(base, 0)), op, n, fault)
					if err != nil {
						t.Fatalf("with call %d failing: %v", n, err)
					}
					if !fired {
						break
					}
				}
				if t.Logf("failed calls 1 to %d", n-1); n == 1 {
					t.Error("the run makes no such call")
				}
			})
		}
	}
}

// nextFault thins out the punches, of which the sweep after a crash makes
// thousands that are all alike.
func nextFault(op simdisk.Op, n int) int {
	if op == simdisk.Punch {
		return n + max(faultStride, n/4)
	}
	return n + faultStride
}

func runWithFault(w world, r *rand.Rand, op simdisk.Op, n int, fault error) (fired bool, err error) {
	var calls atomic.Int64
	w.machine.doubtful = true // the fault may void what it keeps
	hasFired := func() bool { return calls.Load() >= int64(n) }
	v, err := w.open(func(c simdisk.Call) error {
		if c.Op == op && calls.Add(1) == int64(n) {
			return fault
		}
		return nil
	}, false)
	if err == nil {
		err = useThroughFault(w, v, r, hasFired, op == simdisk.Sync)
	} else if hasFired() {
		err = nil
	}
	if err != nil {
		return hasFired(), err
	}
	if op == simdisk.Sync && n%2 == 0 {
		// What a restart shows must be what a later cut leaves.
		if v, err = w.recoverAndVerify(nil); err != nil {
			return hasFired(), err
		}
		w.sim.Kill()
		_ = v.Close()
	}
	w.cutPower(r)
	if v, err = w.recoverAndVerify(nil); err != nil {
		return hasFired(), err
	}
	return hasFired(), v.Close()
}

func useThroughFault(w world, v *Volume, r *rand.Rand, hasFired func() bool, final bool) error {
	var errs []error
	note := func(err error) {
		if errors.Is(err, errWrong) || err != nil && !hasFired() {
			errs = append(errs, err)
		}
	}
	for block := 1; block < w.blocks; block += 360 { // a change to each leaf draws on the reserve
		note(w.write(v, block*sectorsPerBlock, 1, false))
	}
	for range 40 {
		note(w.request(v, r))
	}
	v.sweep(context.Background()) // which the upkeep may not have come to
	failed := final && hasFired()
	if err := w.flush(v.Sync); failed && err == nil {
		errs = append(errs, errors.New("a flush succeeded after a sync had failed"))
	}
	if err := w.flush(v.Close); err != nil && !hasFired() {
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

func TestAFailedSyncIsFinal(t *testing.T) {
	r := newRig(t, simdisk.Options{}, terabyte)
	r.put(filled(1, blockSize), 0)
	must(t, r.Sync())
	r.put(filled(2, blockSize), blockSize)
	r.handle.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.Sync {
			return syscall.ENOSPC
		}
		return nil
	})
	first := r.Sync()
	r.handle.SetHook(nil)

	r.expect(filled(1, blockSize), 0)
	_, write := r.WriteAt([]byte{3}, 0)
	for i, err := range []error{first, r.Sync(), write, r.Trim(0, 1), r.Stats().Err, r.Close()} {
		// It names the cause, but must not pass for an ENOSPC that a trim would cure.
		if !errors.Is(err, backing.ErrFailed) || store.IsNoSpace(err) || !strings.Contains(err.Error(), "no space left") {
			t.Errorf("call %d: %v", i, err)
		}
	}
}
