package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/nbd"
	"github.com/thinbd/thinbd/volume"
)

const storageLatency = time.Millisecond

// slowDevice delays every read. It has no TryReadAt, so none gets past the delay.
type slowDevice struct {
	backing.Device
	slots chan struct{} // one for each read under way
	reads atomic.Int64
}

func (d *slowDevice) ReadAt(p []byte, off int64) (int, error) {
	d.slots <- struct{}{}
	time.Sleep(storageLatency)
	<-d.slots
	d.reads.Add(1)
	return d.Device.ReadAt(p, off)
}

// everyDisk exports each disk of a volume under its name.
type everyDisk struct{ *volume.Volume }

func (e everyDisk) Open(name string, _ nbd.Client) (nbd.Export, error) {
	d, err := e.OpenDisk(name, "the benchmark")
	if err != nil {
		return nbd.Export{}, err
	}
	return nbd.Export{Name: name, Backend: d, Close: d.Close}, nil
}

func (b *dataCacheBench) slowClones(ctx context.Context) (*table, error) {
	path, clones := filepath.Join(b.disks, "clones.img"), numbered("clone", b.clones)
	defer os.Remove(path)
	if err := createFilled(path, b.image, clones); err != nil {
		return nil, err
	}
	t := newTable(fmt.Sprintf("%s read %d MiB", count(b.clones, "clone"), b.image/mib),
		"No cache, s", "Data cache, s", "Times sooner", "Device reads, no cache", "Device reads, data cache")
	for _, depth := range b.depths {
		if depth < 1 {
			return nil, fmt.Errorf("--depths has %d, and each must be at least 1", depth)
		}
		var seconds, reads [2][]float64
		err := b.inTurns(2, func(_, cached int) error {
			dev := &slowDevice{slots: make(chan struct{}, depth)}
			took, err := b.readClones(ctx, path, dev, int64(cached)*b.cache, clones)
			seconds[cached], reads[cached] = append(seconds[cached], took.Seconds()), append(reads[cached], float64(dev.reads.Load()))
			return err
		})
		if err != nil {
			return nil, err
		}
		without, with := median(seconds[0]), median(seconds[1])
		t.add("Storage that takes "+count(depth, "read")+" at once", fmt.Sprintf("%.2f", without), fmt.Sprintf("%.2f", with),
			tenths(without/with), whole(median(reads[0])), whole(median(reads[1])))
	}
	return t, nil
}

// readClones serves the volume through dev, and times the clones' reads of their whole disks.
func (b *dataCacheBench) readClones(ctx context.Context, path string, dev *slowDevice, cache int64, clones []string) (took time.Duration, err error) {
	if dev.Device, err = backing.OpenFile(path, backing.FileOptions{}); err != nil {
		return 0, err
	}
	opts := volume.DefaultOptions()
	opts.DataCacheSize = cache
	v, err := volume.OpenDevice(dev, opts)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, v.Close()) }()
	server, err := nbd.NewMultiServer(everyDisk{v}, nbd.Options{})
	if err != nil {
		return 0, err
	}
	dev.reads.Store(0)
	err = b.whileServing(ctx, server, func(socket string) error {
		start := time.Now()
		errs := make([]error, len(clones))
		var readers sync.WaitGroup
		for i, name := range clones {
			readers.Go(func() { errs[i] = readStream(ctx, socket, name, 0, b.image) })
		}
		readers.Wait()
		took = time.Since(start)
		return errors.Join(errs...)
	})
	return took, err
}
