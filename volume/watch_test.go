package volume

import (
	"bytes"
	"errors"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

func TestAFailingDeviceIsReportedUntilItWorksAgain(t *testing.T) {
	for op, request := range map[simdisk.Op]func(*Volume, []byte, int64) (int, error){
		simdisk.Read: (*Volume).ReadAt, simdisk.Write: (*Volume).WriteAt,
	} {
		synctest.Test(t, func(t *testing.T) {
			var log bytes.Buffer
			r := newRig(t, simdisk.Options{}, terabyte)
			block := filled(1, blockSize)
			r.put(block, 0)
			r.opts.Logger = zerolog.New(&log)
			r.reopen()
			r.expect(block, 0)
			var broken atomic.Bool
			r.handle.SetHook(func(c simdisk.Call) error {
				if c.Op == op && broken.Load() {
					return syscall.EIO
				}
				return nil
			})
			for _, step := range []struct{ broken, request, reported bool }{{true, true, true}, {false, false, true}, {false, true, false}} {
				if broken.Store(step.broken); step.request {
					_, _ = request(r.Volume, block, 0) // Stats must tell
				}
				time.Sleep(time.Hour)
				if err := r.Stats().IOError; errors.Is(err, syscall.EIO) != step.reported {
					t.Errorf("%v, %+v: %v", op, step, err)
				}
			}
			if text := log.String(); strings.Count(text, `host is failing"`) != 1 || strings.Count(text, "works again") != 1 {
				t.Errorf("the log has:\n%s", text)
			}
		})
	}
}

// swapSuperblocks makes each volume look as if the other had been copied over it.
func swapSuperblocks(r, other *rig) {
	for _, at := range other.disk.Find(superblockMagic) {
		r.disk.Edit(at, func(mine []byte) {
			other.disk.Edit(at, func(theirs []byte) {
				was := bytes.Clone(mine)
				copy(mine, theirs)
				copy(theirs, was)
			})
		})
	}
}

func TestNothingIsWrittenToAVolumeThatWasReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, other := newRig(t, simdisk.Options{}, terabyte), newRig(t, simdisk.Options{}, terabyte)
		r.put(filled(1, blockSize), 0)
		must(t, r.Sync())
		r.put(filled(1, blockSize), 1<<20)
		swapSuperblocks(r, other)
		defer swapSuperblocks(r, other)
		time.Sleep(2 * time.Second)
		r.handle.SetHook(func(c simdisk.Call) error {
			if c.Op != simdisk.Read {
				t.Errorf("a call reached the device: %+v", c)
			}
			return nil
		})
		_, writeErr := r.WriteAt(filled(2, blockSize), 0)
		for i, err := range []error{r.Sync(), writeErr, r.Trim(0, blockSize), r.Snapshot("default@s"), r.Grow(2 << 40), r.Close()} {
			if !errors.Is(err, backing.ErrFailed) {
				t.Errorf("call %d: got %v", i, err)
			}
		}
	})
}

// A checkpoint that came before the next probe would erase the only sign.
func TestACheckpointLeavesAnotherVolumesSuperblocksAlone(t *testing.T) {
	r, other := newRig(t, simdisk.Options{}, terabyte), newRig(t, simdisk.Options{}, terabyte)
	swapSuperblocks(r, other)
	if err := r.Close(); !errors.Is(err, backing.ErrFailed) || !strings.Contains(err.Error(), "overwritten") {
		t.Errorf("got %v", err)
	}
	swapSuperblocks(r, other) // so that the checker finds both sound
}
