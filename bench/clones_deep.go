package main

import (
	"context"
	"fmt"
	"path/filepath"
)

// deepRead builds each contender's disk once, since the job only reads.
func (b *cloneBench) deepRead(ctx context.Context, job string) ([]contender, error) {
	progress("building the disks for " + job)
	reading := func(name string, p product, path string) contender {
		return contender{name, func(ctx context.Context) (sample, error) {
			return b.runTrial(ctx, trial{job: job, product: p, files: []string{path}, exports: []string{""}, warm: true})
		}}
	}
	layers := b.scatteredLayers()
	deep, flat := filepath.Join(b.scratch, "deep.img"), filepath.Join(b.scratch, "flat.img")
	if err := b.buildLayered(ctx, deep, layers, true); err != nil {
		return nil, err
	}
	if err := b.buildLayered(ctx, flat, layers, false); err != nil {
		return nil, err
	}
	top, err := b.buildChain(ctx, layers)
	if err != nil {
		return nil, err
	}
	return []contender{
		reading("thinbd, "+count(b.depth, "snapshot"), thinbd, deep),
		reading("thinbd, no snapshot", thinbd, flat),
		reading("qcow2, a chain of "+count(b.depth, "overlay"), qemuNBD, top),
	}, nil
}

// scatteredLayers returns the offsets of the blocks that are written after each snapshot.
func (b *cloneBench) scatteredLayers() [][]int64 {
	random, layers := newRand(), make([][]int64, b.depth)
	for i := range layers {
		for range mib / blockSize {
			layers[i] = append(layers[i], random.Int64N(b.imageSize/blockSize)*blockSize)
		}
	}
	return layers
}

func (b *cloneBench) buildLayered(ctx context.Context, path string, layers [][]int64, withSnapshots bool) error {
	if err := b.writeImage(ctx, thinbd, path); err != nil {
		return err
	}
	return b.withServer(ctx, thinbd, path, false, func(s *server) error {
		for i, offsets := range layers {
			if withSnapshots {
				if err := s.snapshot(ctx, snapshotOfDefault(fmt.Sprint(i))); err != nil {
					return err
				}
			}
			if err := s.writeAndFlush(offsets...); err != nil {
				return err
			}
		}
		return nil
	})
}

// buildChain puts an overlay for each layer on the image, and returns the last.
func (b *cloneBench) buildChain(ctx context.Context, layers [][]int64) (top string, err error) {
	top = b.backing
	for i, path := range numbered(filepath.Join(b.scratch, "layer"), len(layers)) {
		if err := defaultOverlay.create(ctx, path, top); err != nil {
			return "", err
		}
		if err := b.withServer(ctx, qemuNBD, path, false, func(s *server) error { return s.writeAndFlush(layers[i]...) }); err != nil {
			return "", err
		}
		top = path
	}
	return top, nil
}
