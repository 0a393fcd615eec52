package volume

import (
	"bytes"
	"context"
	"errors"
	"io"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/identity"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/stream"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

// unclosed outlasts the volumes that are opened on it.
type unclosed struct{ backing.Device }

func (unclosed) Close() error { return nil }

func onTwoHosts(t *testing.T, test func(t *testing.T, a, b *sharer)) {
	onSharedDevice(t, func(t *testing.T, _ *simdisk.Disk, a, b, _ *sharer) {
		a.Device, b.Device = unclosed{a.Device}, unclosed{b.Device}
		test(t, a, b)
	})
}

// asFile is a host that sees the device as a regular file.
type asFile struct{ *sharer }

func (f asFile) Stat() (backing.DeviceInfo, error) {
	info, err := f.sharer.Stat()
	info.Fixed = false
	return info, err
}

func markOptions(shared bool) Options {
	opts := DefaultOptions()
	opts.Shared, opts.CacheSize, opts.CacheMax = shared, MinCacheSize, MinCacheSize
	return opts
}

func TestAnUnreadableSuperblockDoesNotHideTheMark(t *testing.T) {
	onTwoHosts(t, func(t *testing.T, a, b *sharer) {
		v, err := OpenDevice(asFile{a}, markOptions(true))
		must(t, err)
		for _, dev := range []backing.Device{b, asFile{b}} {
			var calls atomic.Int32
			b.setHook(func(simdisk.Call) error {
				if calls.Add(1) <= 2 {
					return syscall.EIO
				}
				return nil
			})
			second, err := OpenDevice(dev, markOptions(false))
			if !errors.Is(err, syscall.EIO) {
				t.Errorf("%T: got %v", dev, err)
			}
			if err == nil {
				_ = second.Close()
			}
		}
		must(t, v.Close())
	})
}

func TestACancelledWatchLeavesTheMarkAlone(t *testing.T) {
	onTwoHosts(t, func(t *testing.T, a, b *sharer) {
		first := a.mustOpen(t)
		resume := a.stall(simdisk.Read)
		ctx, cancel := context.WithTimeout(t.Context(), 9*time.Second)
		defer cancel()
		opts := markOptions(false)
		opts.Cancel = ctx.Done()
		_, err := OpenDevice(b, opts)
		if resume(); !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
		must(t, errors.Join(writeAndSync(first, 1), first.Close()))
	})
}

func TestAnOldClaimDoesNotCostAFileItsTail(t *testing.T) {
	onTwoHosts(t, func(t *testing.T, a, b *sharer) {
		must(t, b.mustOpen(t).Close())
		var host machine
		start := func(shared bool) *Volume {
			v, err := (&Volume{opts: markOptions(shared)}).openOrClose(asFile{a}, host.site())
			must(t, err)
			return v
		}
		v := start(false)
		_, err := v.WriteAt(bytes.Repeat([]byte{1}, blockSize), 0)
		must(t, err)
		left := bytes.Clone(host.memory)
		a.setHook(func(simdisk.Call) error { return syscall.EIO })
		_ = v.Close() // it can write nothing, as if it were killed
		a.before.Store(nil)
		host.memory = left

		v = start(true)
		expectFill(t, v, 1)
		must(t, v.Close())
	})
}

func TestANewRunOnAnotherHostSaysSo(t *testing.T) {
	onTwoHosts(t, func(t *testing.T, a, b *sharer) {
		must(t, a.mustOpen(t).Close())
		v, err := (&Volume{opts: markOptions(false)}).openOrClose(b, new(machine).site())
		must(t, err)
		if cause := v.store.Findings().Cause; cause != identity.Moved {
			t.Errorf("the cause is %s", cause)
		}
		must(t, v.Close())
	})
}

func TestALoserThatIsCutOffAnswersNoReadOfAHole(t *testing.T) {
	onTwoHosts(t, func(t *testing.T, a, b *sharer) {
		opts := markOptions(false)
		opts.DataCacheSize = MinCacheSize // or no read would be tried
		first, err := OpenDevice(a, opts)
		must(t, err)
		defer first.Close()
		p, read := make([]byte, blockSize), make(chan error, 1)
		if !first.TryReadAt(p, 0) {
			t.Error("it declines while it has the mark")
		}
		time.Sleep(2 * watchDelay) // or the probe after that read would stall, and not the renewal
		resume := a.stall(simdisk.Read)
		must(t, writeAndSync(b.mustOpen(t), 1))
		if first.TryReadAt(p, 0) {
			t.Error("it has answered at once")
		}
		go func() {
			_, err := first.ReadAt(p, 0)
			read <- err
		}()
		synctest.Wait()
		resume()
		if err := <-read; !errors.Is(err, backing.ErrFailed) {
			t.Errorf("got %v", err)
		}
	})
}

func TestAReaderLooksForAWriterAsItEnds(t *testing.T) {
	onTwoHosts(t, func(t *testing.T, a, b *sharer) {
		reader, err := b.open(true)
		must(t, err)
		must(t, reader.Send(t.Context(), io.Discard, DefaultDisk, ""))
		must(t, writeAndSync(a.mustOpen(t), 1))
		var sent bytes.Buffer
		if reader.Send(t.Context(), &sent, DefaultDisk, "") == nil {
			t.Error("a send has succeeded")
		}
		in, err := stream.NewReader(&sent)
		if err == nil {
			_, err = in.Next()
		}
		if !errors.Is(err, stream.ErrBad) {
			t.Errorf("its stream ends with %v", err)
		}
		if reader.Close() == nil {
			t.Error("it has closed cleanly")
		}
	})
}

func TestAStandbyMayClaimAsSoonAsTheMarkIsReleased(t *testing.T) {
	onTwoHosts(t, func(t *testing.T, a, b *sharer) {
		first, err := store.Open(a, false, store.Site{})
		must(t, err)
		var pulsed bool
		a.setHook(func(c simdisk.Call) error {
			if pulsed {
				b.mustOpen(t)
			}
			pulsed = c.Op == simdisk.Write
			return nil
		})
		must(t, first.ReleaseMark())
	})
}

func TestALeaseOutlastsPoorStorage(t *testing.T) {
	var calls atomic.Int32
	for name, hook := range map[string]simdisk.Hook{
		"slow": func(simdisk.Call) error {
			time.Sleep(1700 * time.Millisecond)
			return nil
		},
		"one late error": func(simdisk.Call) error {
			if calls.Add(1) > 1 {
				return nil
			}
			time.Sleep(6 * time.Second)
			return syscall.EIO
		},
	} {
		t.Run(name, func(t *testing.T) {
			onTwoHosts(t, func(t *testing.T, a, _ *sharer) {
				v := a.mustOpen(t)
				time.Sleep(time.Minute) // so that only the mark does I/O
				a.setHook(hook)
				time.Sleep(20 * time.Second)
				relief := time.AfterFunc(10*time.Minute, func() { a.before.Store(nil) })
				must(t, writeAndSync(v, 1))
				if !relief.Stop() {
					t.Error("the write has waited for the storage to get better")
				}
				a.before.Store(nil)
				time.Sleep(time.Minute) // the clock would stand still while Close waits for a slow probe
			})
		})
	}
}
