package main

import (
	"errors"

	"github.com/thinbd/thinbd/internal/testing/hollow"
	"github.com/thinbd/thinbd/volume"
)

// The volumes built here have an extent of one block at the start of each stride.
const stride = 16 * blockSize

// buildHollow makes a volume at path, has fill write to it, and closes it.
func buildHollow(path string, fill func(*volume.Volume) error) (volume.Stats, error) {
	v, err := hollow.Create(path, diskSize)
	if err != nil {
		return volume.Stats{}, err
	}
	err = fill(v)
	stats := v.Stats()
	return stats, errors.Join(err, v.Close())
}
