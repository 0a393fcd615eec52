package main

import (
	"context"
	"errors"

	"github.com/thinbd/thinbd/internal/testing/hollow"
	"github.com/thinbd/thinbd/volume"
)

// The volumes built here have an extent of one block at the start of each stride.
const stride = 16 * blockSize

// buildHollow makes a volume at path, has fill write to it, and closes it.
func buildHollow(path string, options volume.Options, fill func(*volume.Volume) error) (volume.Stats, error) {
	v, err := hollow.CreateWith(path, diskSize, options)
	if err != nil {
		return volume.Stats{}, err
	}
	err = fill(v)
	stats := v.Stats()
	return stats, errors.Join(err, v.Close())
}

// buildStrided makes a hollow volume whose disk has that many extents.
func buildStrided(ctx context.Context, path string, extents int64) (volume.Stats, error) {
	return buildHollow(path, volume.DefaultOptions(), func(v *volume.Volume) error {
		for i := range extents {
			if _, err := v.WriteAt(hollow.Dropped, i*stride); err != nil || ctx.Err() != nil {
				return errors.Join(err, ctx.Err())
			}
		}
		return nil
	})
}

// changeHollow opens the hollow volume at path, calls change, and closes it.
func changeHollow(path string, change func(*volume.Volume) error) error {
	dev, err := hollow.OpenFile(path)
	if err != nil {
		return err
	}
	v, err := volume.OpenDevice(dev, volume.DefaultOptions())
	if err != nil {
		return err
	}
	return errors.Join(change(v), v.Close())
}
