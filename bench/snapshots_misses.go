package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/volume"
)

// sharing is a way for clones to read one image.
type sharing struct {
	name       string
	cacheBytes int64
	read       func([]*client) error
	least      int // misses that an empty cache cannot avoid
}

func (b *snapshotBench) misses(ctx context.Context) (*table, error) {
	path := filepath.Join(b.disks, "image.img")
	defer os.Remove(path)
	stats, err := buildFragmented(ctx, path, b.imageLeaves)
	if err != nil {
		return nil, err
	}
	var clones []string
	err = b.withServer(ctx, thinbd, path, false, func(s *server) (err error) {
		clones, err = s.cloneDefault(ctx, b.readers)
		return err
	})
	if err != nil {
		return nil, err
	}

	mapBytes, zipfReads := stats.TreePages*blockSize, 20*b.imageLeaves
	t := newTable(fmt.Sprintf("Leaf misses, in a map of %s pages", whole(float64(stats.TreePages))),
		"Cache, MiB", count(1, "clone"), count(b.readers, "clone"), "Many ÷ one")
	for _, way := range []sharing{
		{"Each clone in turn reads every leaf", 2 * mapBytes, b.readEveryLeaf, b.imageLeaves * 9 / 10},
		{"The clones share " + whole(float64(zipfReads)) + " Zipf reads", max(mapBytes/10, volume.MinCacheSize), func(clients []*client) error {
			return dealReads(clients, zipfReads, zipf(b.imageLeaves))
		}, 1},
	} {
		one, err := b.countMisses(ctx, path, clones[:1], way)
		if err != nil {
			return nil, err
		}
		many, err := b.countMisses(ctx, path, clones, way)
		if err != nil {
			return nil, err
		}
		t.add(way.name, fmt.Sprintf("%.2f", float64(way.cacheBytes)/mib), whole(one), whole(many), fmt.Sprintf("%.3f", many/one))
	}
	return t, nil
}

// readEveryLeaf goes backwards, since the server would read ahead of a client that
// went forwards, and does not count such reads as misses.
func (b *snapshotBench) readEveryLeaf(clients []*client) error {
	for _, c := range clients {
		for leaf := range b.imageLeaves {
			if err := c.readTagged(spotOffset(b.imageLeaves-1-leaf, 0)); err != nil {
				return err
			}
		}
	}
	return nil
}

// dealReads makes n reads, each on the next of the clients.
func dealReads(clients []*client, n int, next func() int64) error {
	for i := range n {
		if err := clients[i%len(clients)].readTagged(next()); err != nil {
			return err
		}
	}
	return nil
}

// countMisses starts a server, whose cache is therefore empty, and has the clones read.
func (b *snapshotBench) countMisses(ctx context.Context, path string, clones []string, way sharing) (misses float64, err error) {
	err = b.withServer(ctx, thinbd, path, false, func(s *server) error {
		if err := s.withClients(clones, way.read); err != nil {
			return err
		}
		status, err := control.NewClient(s.control).Status(ctx)
		misses = float64(status.Cache.Misses)
		return err
	}, "--cache", fmt.Sprint(way.cacheBytes))
	if err == nil && misses < float64(way.least) {
		err = fmt.Errorf("an empty cache missed %.0f times, not at least %d, so some reads of leaves were not counted", misses, way.least)
	}
	return misses, err
}
