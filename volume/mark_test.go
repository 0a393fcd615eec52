package volume

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

// These tests run on the simulated clock of package synctest.

// sharer is one host's view of a simulated device that several reach.
type sharer struct {
	backing.Device
	name   string
	before atomic.Pointer[simdisk.Hook] // runs before each read and write
}

func (h *sharer) BypassCache() error               { return nil }
func (h *sharer) Whereabouts() (path, lock string) { return "/dev/" + h.name, h.name }

func (h *sharer) setHook(hook simdisk.Hook) { h.before.Store(&hook) }

func (h *sharer) call(op simdisk.Op, transfer func([]byte, int64) (int, error), p []byte, off int64) (int, error) {
	if hook := h.before.Load(); hook != nil {
		if err := (*hook)(simdisk.Call{Op: op, Off: off}); err != nil {
			return 0, err
		}
	}
	return transfer(p, off)
}

func (h *sharer) ReadAt(p []byte, off int64) (int, error) {
	return h.call(simdisk.Read, h.Device.ReadAt, p, off)
}

func (h *sharer) WriteAt(p []byte, off int64) (int, error) {
	return h.call(simdisk.Write, h.Device.WriteAt, p, off)
}

// stall has the host's next call of one kind hang until resume is called.
func (h *sharer) stall(op simdisk.Op) (resume func()) {
	var stalled atomic.Bool
	resumed := make(chan struct{})
	h.setHook(func(c simdisk.Call) error {
		if c.Op == op && !stalled.Swap(true) {
			<-resumed
		}
		return nil
	})
	return func() { close(resumed) }
}

func (h *sharer) open(readOnly bool) (*Volume, error) {
	opts := DefaultOptions()
	opts.ReadOnly, opts.CacheSize, opts.CacheMax = readOnly, MinCacheSize, MinCacheSize
	return OpenDevice(h, opts)
}

func (h *sharer) mustOpen(t *testing.T) *Volume {
	t.Helper()
	v, err := h.open(false)
	must(t, err)
	t.Cleanup(func() { _ = v.Close() }) // it may be closed, or have lost the mark
	return v
}

func onSharedDevice(t *testing.T, test func(t *testing.T, disk *simdisk.Disk, a, b, c *sharer)) {
	synctest.Test(t, func(t *testing.T) {
		disk := simdisk.New(simdisk.Options{Size: 4 << 20})
		dev := disk.Open()
		must(t, CreateDevice(dev, CreateOptions{Size: 1 << 20}))
		test(t, disk, &sharer{Device: dev, name: "a"}, &sharer{Device: dev, name: "b"}, &sharer{Device: dev, name: "c"})
	})
}

func writeAndSync(v *Volume, fill byte) error {
	if _, err := v.WriteAt(bytes.Repeat([]byte{fill}, blockSize), 0); err != nil {
		return err
	}
	return v.Sync()
}

func expectFill(t *testing.T, v *Volume, fill byte) {
	t.Helper()
	got := make([]byte, blockSize)
	if _, err := v.ReadAt(got, 0); err != nil || bytes.Count(got, []byte{fill}) != blockSize {
		t.Errorf("the block starts with %d (%v), want all %d", got[0], err, fill)
	}
}

// A server makes such tries one after another, so each would wait for the medium.
func TestAVolumeWithAMarkDeclinesToTryWrites(t *testing.T) {
	onSharedDevice(t, func(t *testing.T, _ *simdisk.Disk, a, _, _ *sharer) {
		v := a.mustOpen(t)
		must(t, writeAndSync(v, 1))
		done := make([]bool, 1)
		v.byDefault.Load().TryWriteEach([][]byte{filled(2, blockSize)}, []int64{blockSize}, done)
		if done[0] || v.TryWriteAt(filled(2, blockSize), 2*blockSize) {
			t.Error("a write was tried under direct I/O")
		}
	})
}

func TestOfHostsThatStartTogetherOneWins(t *testing.T) {
	r := seed.Rand(t)
	for range 100 {
		slowest := time.Duration(1 + r.Int64N(int64(200*time.Millisecond)))
		onSharedDevice(t, func(t *testing.T, _ *simdisk.Disk, a, b, c *sharer) {
			var starts sync.WaitGroup
			winners := make(chan *Volume, 3)
			for _, h := range []*sharer{a, b, c} {
				var mu sync.Mutex
				delays := rand.New(rand.NewPCG(r.Uint64(), 0))
				h.setHook(func(simdisk.Call) error {
					mu.Lock()
					delay := time.Duration(delays.Int64N(int64(slowest)))
					mu.Unlock()
					time.Sleep(delay)
					return nil
				})
				starts.Go(func() {
					if v, err := h.open(false); err == nil {
						h.before.Store(nil)
						winners <- v
					} else if !errors.Is(err, backing.ErrOtherHost) {
						t.Errorf("host %s: %v", h.name, err)
					}
				})
			}
			starts.Wait()
			if close(winners); len(winners) != 1 {
				t.Errorf("%d hosts have won", len(winners))
			}
			time.Sleep(time.Minute)
			for v := range winners {
				must(t, errors.Join(writeAndSync(v, 1), v.Close()))
			}
		})
	}
}

func TestAWriterOutlastsAStallUnlessItWasReplaced(t *testing.T) {
	for _, op := range []simdisk.Op{simdisk.Read, simdisk.Write} {
		for name, replaced := range map[string]bool{"alone": false, "replaced": true} {
			t.Run(op.String()+"/"+name, func(t *testing.T) {
				onSharedDevice(t, func(t *testing.T, _ *simdisk.Disk, a, b, c *sharer) {
					first := a.mustOpen(t)
					must(t, writeAndSync(first, 1))
					time.Sleep(time.Minute) // so that only the mark does I/O
					resume := a.stall(op)
					time.Sleep(time.Minute)
					held := make(chan error, 1)
					go func() { held <- writeAndSync(first, 2) }()
					if synctest.Wait(); len(held) > 0 || first.Stats().IOError == nil {
						t.Error("a write was not held back, or nothing says that it is")
					}
					if !replaced {
						resume()
						must(t, <-held)
						expectFill(t, first, 2)
						return
					}

					second := b.mustOpen(t)
					expectFill(t, second, 1)
					must(t, writeAndSync(second, 3))
					resume()
					if err := <-held; !errors.Is(err, backing.ErrFailed) {
						t.Errorf("the write that was held back: %v", err)
					}
					if _, err := first.ReadAt(make([]byte, blockSize), 0); !errors.Is(err, backing.ErrFailed) {
						t.Errorf("a read: %v", err)
					}
					if err := first.Close(); err == nil {
						t.Error("it has closed cleanly")
					}
					// A late pulse of the first must not let anyone in, even on its host.
					for _, h := range []*sharer{a, c} {
						if _, err := h.open(false); !errors.Is(err, backing.ErrOtherHost) || !strings.Contains(err.Error(), "/dev/b") {
							t.Errorf("host %s: %v", h.name, err)
						}
					}
					expectFill(t, second, 3)
					must(t, second.Close())
				})
			})
		}
	}
}

func TestAContenderThatComesLateDoesNoHarm(t *testing.T) {
	onSharedDevice(t, func(t *testing.T, _ *simdisk.Disk, a, b, _ *sharer) {
		resume, late := b.stall(simdisk.Write), make(chan error)
		go func() {
			_, err := b.open(false)
			late <- err
		}()
		synctest.Wait()
		v := a.mustOpen(t)
		resume()
		if err := <-late; !errors.Is(err, backing.ErrOtherHost) {
			t.Errorf("the contender: %v", err)
		}
		time.Sleep(time.Minute)
		must(t, errors.Join(writeAndSync(v, 1), v.Close()))
	})
}

// A machine that was paused with its clocks stopped finds the same: it has been
// replaced, and yet its lease seems to run.
func TestAWriterYieldsToAWinnerEvenDuringItsLease(t *testing.T) {
	onSharedDevice(t, func(t *testing.T, _ *simdisk.Disk, a, _, _ *sharer) {
		first := a.mustOpen(t)
		time.Sleep(time.Minute + time.Millisecond)
		second := (&sharer{Device: a.Device, name: a.name}).mustOpen(t)
		time.Sleep(time.Minute)
		if err := writeAndSync(first, 1); !errors.Is(err, backing.ErrFailed) {
			t.Errorf("got %v", err)
		}
		must(t, writeAndSync(second, 2))
	})
}

func TestAWriterThatCannotRenewItsMarkStops(t *testing.T) {
	onSharedDevice(t, func(t *testing.T, _ *simdisk.Disk, a, _, _ *sharer) {
		v := a.mustOpen(t)
		failFor := func(d time.Duration) error {
			a.setHook(func(simdisk.Call) error { return syscall.EIO })
			time.Sleep(d)
			a.before.Store(nil)
			time.Sleep(time.Minute)
			return v.Stats().Err
		}
		must(t, failFor(2500*time.Millisecond))
		if err := failFor(time.Minute); !errors.Is(err, backing.ErrFailed) || !strings.Contains(err.Error(), "mark") {
			t.Errorf("got %v", err)
		}
	})
}

func TestAReaderStopsWhenAnotherHostWrites(t *testing.T) {
	onSharedDevice(t, func(t *testing.T, _ *simdisk.Disk, a, b, _ *sharer) {
		v := a.mustOpen(t)
		must(t, errors.Join(writeAndSync(v, 1), v.Close()))
		reader, err := b.open(true)
		must(t, err)
		time.Sleep(time.Minute)
		expectFill(t, reader, 1)
		a.mustOpen(t)
		time.Sleep(time.Minute)
		if _, err := reader.ReadAt(make([]byte, blockSize), 0); !errors.Is(err, backing.ErrFailed) {
			t.Errorf("got %v", err)
		}
		if reader.Close() == nil {
			t.Error("it has closed cleanly")
		}
	})
}

func TestADamagedMarkIsNotedAndMended(t *testing.T) {
	onSharedDevice(t, func(t *testing.T, disk *simdisk.Disk, a, _, _ *sharer) {
		for _, at := range disk.Find("thinbdMK") {
			disk.Edit(at, func(block []byte) { block[100] ^= 1 })
		}
		for _, notes := range []int{2, 0} {
			report, err := checkDevice(t.Context(), a, CheckOptions{})
			if err != nil || len(report.Problems) > 0 || len(report.Notes) != notes {
				t.Errorf("got %+v (%v), want %d notes", report, err, notes)
			}
			must(t, a.mustOpen(t).Close())
		}
	})
}
