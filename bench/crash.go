package main

import (
	"bytes"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/testing/hollow"
	"github.com/thinbd/thinbd/volume"
)

// logRecords is what the default log holds: 1,024 slots of 168 records.
const logRecords = 1024 * 168

// A checkpoint starts when the log is half full or 8,192 pages have moved, and
// changes stop when the log is full or twice as many more have. Writes to these
// many leaves, before and after the start, come near both limits at once.
const (
	leavesBeforeCheckpoint = 7000
	leavesDuringCheckpoint = 15000
)

var errCrashed = errors.New("crashed on purpose")

// stallingDevice holds a checkpoint up at its space index, until the crash.
type stallingDevice struct {
	backing.Device
	armed, stalled atomic.Bool
	crashed        chan struct{}
}

func (d *stallingDevice) WriteAt(p []byte, off int64) (int, error) {
	if d.armed.Load() && bytes.HasPrefix(p, []byte("thinbdSI")) {
		d.stalled.Store(true)
		<-d.crashed
	}
	select {
	case <-d.crashed:
		return 0, errCrashed
	default:
		return d.Device.WriteAt(p, off)
	}
}

// crashWithFullLog leaves the hollow volume at path as a crash would, had a
// checkpoint been so slow that first writes had to wait for it.
func crashWithFullLog(ctx context.Context, path string) error {
	file, err := hollow.OpenFile(path)
	if err != nil {
		return err
	}
	dev := &stallingDevice{Device: file, crashed: make(chan struct{})}
	v, err := volume.OpenDevice(dev, volume.DefaultOptions())
	if err != nil {
		return err
	}
	dev.armed.Store(true)

	stats := v.Stats()
	before := newScatter(stats, leavesBeforeCheckpoint, 2, 4, 6, 8)
	during := newScatter(stats, leavesDuringCheckpoint, 10, 12, 14)
	var writes atomic.Int64
	writing, ended := context.WithCancelCause(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for writing.Err() == nil {
			// The count is what starts the checkpoint; its stall comes later.
			next := before
			if writes.Load() >= logRecords/2 || dev.stalled.Load() {
				next = during
			}
			if _, err := v.WriteAt(hollow.Dropped, next()); err != nil {
				ended(err)
			}
			if writes.Add(1) > 2*logRecords {
				ended(errors.New("the log never filled"))
			}
		}
	}()

	for last := int64(-1); err == nil && (!dev.stalled.Load() || writes.Load() != last); {
		last = writes.Load()
		err = sleep(writing, 500*time.Millisecond)
	}
	if err == nil {
		err = v.Sync()
	}
	ended(nil)
	close(dev.crashed)
	<-done
	_ = v.Close() // fails, as the device has
	return err
}

// newScatter returns a source of offsets of holes. It goes round up to that many
// leaves, spread over the map, and takes the given blocks of each stride.
func newScatter(stats volume.Stats, leaves int64, blocks ...int64) func() int64 {
	leaves = min(leaves, stats.TreePages)
	order := newRand().Perm(int(leaves))
	var n int64
	return func() int64 {
		leaf, pass, perStride := int64(order[n%leaves]), n/leaves, int64(len(blocks))
		n++
		extent := (leaf*stats.Extents/leaves + pass/perStride) % stats.Extents
		return extent*stride + blocks[pass%perStride]*blockSize
	}
}
