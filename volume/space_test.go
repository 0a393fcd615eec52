package volume

import (
	"bytes"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

// Each trim splits an extent, so the map grows far beyond the reserve, on a
// host where something else takes every block that is given back.
func TestAFullHostCanBeTrimmedToPieces(t *testing.T) {
	const blocks = 40000
	r := newRig(t, simdisk.Options{}, store.Layout{Size: 1 << 30, LogSize: 2 * smallestLog})
	must(t, r.Provision(0, blocks*blockSize))
	r.disk.SetQuota(r.disk.Used())
	r.handle.SetHook(func(simdisk.Call) error {
		r.disk.SetQuota(r.disk.Used())
		return nil
	})
	r.fill(blocks * blockSize)
	for i := int64(1); i < blocks; i += 2 {
		must(t, r.Trim(i*blockSize, blockSize))
	}
	r.put(filled(7, blockSize), 0)
	must(t, r.Sync())
	r.kill()
	r.disk.SetQuota(r.disk.Used())
	r.open()
	r.expect(filled(7, blockSize), 0)
	if st := r.Stats(); st.TreePages < 100 {
		t.Errorf("the map has only %d pages", st.TreePages)
	}
}

func TestWritesResumeAsSoonAsATrimReturns(t *testing.T) {
	r := newRig(t, simdisk.Options{}, store.Layout{Size: 1 << 30, Capacity: 8 << 20})
	end := r.fill(0)
	for round := range int64(5) {
		must(t, r.Trim(round<<20, 1<<20))
		resumed := r.fill(end) - end
		if end += resumed; resumed < 1<<20-16*blockSize || r.disk.Used() > 8<<20 {
			t.Fatalf("a trim of 1 MiB made room for %d bytes, and the host holds %d", resumed, r.disk.Used())
		}
	}
}

func TestWritersThatTrimWhatTheyWroteNeverRunOutOfSpace(t *testing.T) {
	r := newRig(t, simdisk.Options{}, store.Layout{Size: 1 << 30, Capacity: 4 << 20})
	r.handle.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.Sync {
			time.Sleep(100 * time.Microsecond) // so that writers queue for checkpoints
		}
		return nil
	})
	p := filled(1, 256<<10)
	var writers sync.WaitGroup
	for w := range int64(8) {
		writers.Go(func() {
			for range 200 {
				_, err := r.WriteAt(p, w<<20)
				if err = errors.Join(err, r.Trim(w<<20, 1<<20)); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	writers.Wait()
}

func TestTheLogWarnsOnceAtEachLevel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		r := newRig(t, simdisk.Options{}, store.Layout{Size: 1 << 30, Capacity: 20 << 20})
		r.opts.Logger = zerolog.New(&log)
		r.reopen()
		useUpTo := func(percent int64, at80, at95 int) {
			t.Helper()
			for st := r.Stats(); st.UsedBytes*100 < percent*st.Capacity; st = r.Stats() {
				r.put(filled(1, blockSize), st.MappedBytes)
			}
			synctest.Wait()
			if strings.Count(log.String(), `"percent":80`) != at80 || strings.Count(log.String(), `"percent":95`) != at95 {
				t.Fatalf("at %d%%, the log has:\n%s", percent, &log)
			}
			log.Reset()
			r.Stats() // orders the reset before the next warning
		}
		useUpTo(79, 0, 0)
		useUpTo(80, 1, 0)
		useUpTo(94, 0, 0)
		useUpTo(95, 0, 1)
		must(t, r.Trim(0, 1<<30))
		synctest.Wait()
		useUpTo(81, 1, 0)
	})
}

func TestPunchesAreShortAndHoldUpOnlyTheirOwnBlocks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const longest = 4 << 20
		r := newRig(t, simdisk.Options{}, terabyte)
		must(t, r.Provision(0, 64<<20))
		var punches atomic.Int64
		resume := make(chan struct{})
		r.handle.SetHook(func(c simdisk.Call) error {
			if c.Op == simdisk.Punch {
				if punches.Add(1); c.Length > longest {
					t.Errorf("a punch of %d bytes", c.Length)
				}
				<-resume
			}
			return nil
		})
		must(t, r.Trim(0, 63<<20))
		time.Sleep(2 * releaseDelay)

		// This write gets the lowest free blocks, which are those being punched.
		var written atomic.Bool
		go func() {
			_, err := r.WriteAt(filled(1, blockSize), 0)
			written.Store(err == nil)
		}()
		synctest.Wait()
		r.put(filled(2, blockSize), 63<<20)
		must(t, r.Sync())
		if punches.Load() != 1 || written.Load() {
			t.Errorf("during punch %d, a write to its blocks had landed: %v", punches.Load(), written.Load())
		}
		close(resume)
		synctest.Wait()
		r.expect(filled(1, blockSize), 0)
	})
}

// strictDevice is someone else's Device, which has a Truncate as any os.File does.
type strictDevice struct {
	backing.Device
	t *testing.T
}

func (d strictDevice) Truncate(int64) error {
	d.t.Error("a method outside Device was called")
	return nil
}

func (d strictDevice) Punch(off, length int64) error {
	if info, err := d.Stat(); err != nil || off+length > info.Size {
		d.t.Errorf("a punch of %d bytes at %d, on %+v (%v)", length, off, info, err)
	}
	return d.Device.Punch(off, length)
}

func TestAnotherDeviceIsAskedOnlyWhatItPromises(t *testing.T) {
	disk := simdisk.New(simdisk.Options{})
	must(t, CreateDevice(strictDevice{disk.Open(), t}, CreateOptions{Size: 1 << 30, Capacity: 2 << 20}))
	v, err := OpenDevice(strictDevice{disk.Open(), t}, smallCache())
	must(t, err)
	must(t, errors.Join(v.Provision(0, 1<<20), v.Trim(0, 1<<20), v.Close()))
}

// chunkedDevice is a thin device with chunks that are no multiple of a piece.
type chunkedDevice struct{ backing.Device }

func (chunkedDevice) DiscardUnit() int64 { return 6 << 20 }

func TestDiscardsCoverADevicesWholeChunks(t *testing.T) {
	disk, chunk := simdisk.New(simdisk.Options{Size: 60 << 20}), chunkedDevice{}.DiscardUnit()
	must(t, CreateDevice(disk.Open(), CreateOptions{Size: 1 << 30}))
	var whole atomic.Int64
	v, err := OpenDevice(chunkedDevice{disk.Open().SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.Punch && c.Off%chunk == 0 && c.Length == chunk {
			whole.Add(1)
		}
		return nil
	})}, smallCache())
	must(t, err)
	v.sweep(t.Context())
	if must(t, v.Close()); whole.Load() != 9 {
		t.Errorf("%d of the 9 free chunks were discarded whole", whole.Load())
	}
}

func TestMetadataDoesNotKeepAnEmptiedFileLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, simdisk.Options{}, terabyte)
		for i := range int64(40000) { // enough to replenish the reserve far up
			r.put(filled(1, blockSize), 2*i*blockSize)
		}
		must(t, r.Trim(0, 1<<40))
		time.Sleep(10 * releaseDelay)
		info, err := r.handle.Stat()
		must(t, err)
		if used := r.Stats().UsedBytes; info.Size > 2*used+4<<20 {
			t.Errorf("with %d bytes used, the file is %d long", used, info.Size)
		}
	})
}
