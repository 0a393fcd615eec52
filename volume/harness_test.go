package volume

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

// failer is what *testing.T and *rapid.T have in common.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
	Failed() bool
}

const smallestLog = 64 << 10

func must(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// smallLeaves lets a map of a few thousand extents have many pages.
const smallLeaves = 200

func smallCache() Options {
	opts := DefaultOptions()
	opts.leafExtents = smallLeaves
	opts.CacheSize, opts.CacheMax = MinCacheSize, 4*MinCacheSize
	return opts
}

// rig is a volume on a simulated disk.
type rig struct {
	*Volume
	t      failer
	disk   *simdisk.Disk
	handle *simdisk.Handle
	opts   Options
}

// newRig opens a new volume with the smallest cache. When the test ends, the
// checker must find it sound.
func newRig(t failer, disk simdisk.Options, layout store.Layout) *rig {
	t.Helper()
	r := &rig{t: t, disk: simdisk.New(disk), opts: smallCache()}
	must(t, store.Format(r.disk.Open(), layout, false))
	r.open()
	t.Cleanup(func() {
		r.kill()
		if !t.Failed() {
			mustBeSound(t, r.disk)
		}
	})
	return r
}

func (r *rig) open() {
	r.t.Helper()
	r.handle = r.disk.Open()
	v, err := OpenDevice(r.handle, r.opts)
	must(r.t, err)
	r.Volume = v
}

func (r *rig) reopen() {
	r.t.Helper()
	must(r.t, r.Close())
	r.open()
}

// withDataCache opens the volume again, with the smallest data cache, which may grow fourfold.
func (r *rig) withDataCache() {
	r.t.Helper()
	r.opts.DataCacheSize, r.opts.DataCacheMax = MinCacheSize, 4*MinCacheSize
	r.reopen()
}

// kill ends the volume as kill -9 would.
func (r *rig) kill() {
	r.disk.Kill()
	_ = r.Close() // it frees the memory, and can write nothing
}

func (r *rig) put(p []byte, off int64) {
	r.t.Helper()
	_, err := r.WriteAt(p, off)
	must(r.t, err)
}

func (r *rig) expect(want []byte, off int64) {
	r.t.Helper()
	expect(r.t, r.Volume, want, off)
}

func expect(t failer, v io.ReaderAt, want []byte, off int64) {
	t.Helper()
	got := filled(0xee, len(want))
	_, err := v.ReadAt(got, off)
	must(t, err)
	if bytes.Equal(got, want) {
		return
	}
	for i := range got {
		if got[i] != want[i] {
			t.Fatalf("byte %d is %#x, want %#x", off+int64(i), got[i], want[i])
		}
	}
}

// checkCopy runs the checker on a copy of the disk, and makes sure it writes nothing.
func checkCopy(disk *simdisk.Disk) (Report, error) {
	var wrote error
	handle := disk.Clone().Open().SetHook(func(c simdisk.Call) error {
		if c.Op != simdisk.Read {
			wrote = fmt.Errorf("the checker called %v", c.Op)
		}
		return nil
	})
	report, err := checkDevice(context.Background(), handle, CheckOptions{})
	return report, errors.Join(err, wrote)
}

func check(t failer, disk *simdisk.Disk) Report {
	t.Helper()
	report, err := checkCopy(disk)
	must(t, err)
	return report
}

func mustBeSound(t failer, disk *simdisk.Disk) {
	t.Helper()
	if report := check(t, disk); len(report.Problems) > 0 {
		t.Fatalf("the checker found %d problems, first %+v", len(report.Problems), report.Problems[0])
	}
}

func filled(b byte, n int) []byte { return bytes.Repeat([]byte{b}, n) }

// count tallies the device's calls from now on.
func (r *rig) count() *[simdisk.Truncate + 1]atomic.Int64 {
	calls := new([simdisk.Truncate + 1]atomic.Int64)
	r.handle.SetHook(func(c simdisk.Call) error {
		calls[c.Op].Add(1)
		return nil
	})
	return calls
}
