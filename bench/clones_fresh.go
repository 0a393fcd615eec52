package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/thinbd/thinbd/volume"
)

// The jobs that write get fresh clones in every round.

func (b *cloneBench) oneClone(_ context.Context, job string) ([]contender, error) {
	all := []contender{{"thinbd, a clone", func(ctx context.Context) (sample, error) { return b.onClones(ctx, job, 1) }}}
	return append(all, b.overlayContenders("qcow2, an overlay", job, 1)...), nil
}

func (b *cloneBench) manyDisks(_ context.Context, job string) ([]contender, error) {
	all := []contender{
		{"thinbd, " + count(b.fleet, "clone"), func(ctx context.Context) (sample, error) { return b.onClones(ctx, job, b.fleet) }},
		{fmt.Sprintf("thinbd, %d connections to one disk", b.fleet), func(ctx context.Context) (sample, error) {
			return b.onFreshVolume(ctx, job, func(string) ([]string, error) {
				return slices.Repeat([]string{volume.DefaultDisk}, b.fleet), nil
			})
		}},
	}
	return append(all, b.overlayContenders("qcow2, "+count(b.fleet, "overlay"), job, b.fleet)...), nil
}

func (b *cloneBench) onClones(ctx context.Context, job string, n int) (sample, error) {
	return b.onFreshVolume(ctx, job, func(path string) (clones []string, err error) {
		err = b.withServer(ctx, thinbd, path, false, func(s *server) (err error) {
			clones, err = s.cloneDefault(ctx, n)
			return err
		})
		return clones, err
	})
}

// onFreshVolume writes the image to a new volume, and runs a job on the exports that prepare returns.
func (b *cloneBench) onFreshVolume(ctx context.Context, job string, prepare func(path string) ([]string, error)) (sample, error) {
	path := filepath.Join(b.scratch, "thinbd.img")
	defer os.Remove(path)
	if err := b.writeImage(ctx, thinbd, path); err != nil {
		return sample{}, err
	}
	exports, err := prepare(path)
	if err != nil {
		return sample{}, err
	}
	return b.runTrial(ctx, trial{job: job, product: thinbd, files: []string{path}, exports: exports})
}

func (b *cloneBench) overlayContenders(name, job string, n int) (all []contender) {
	for _, kind := range overlayKinds {
		all = append(all, contender{name + kind.suffix, func(ctx context.Context) (sample, error) {
			overlays := numbered(filepath.Join(b.scratch, "overlay"), n)
			for _, path := range overlays {
				defer os.Remove(path)
				if err := kind.create(ctx, path, b.backing); err != nil {
					return sample{}, err
				}
			}
			return b.runTrial(ctx, trial{job: job, product: qemuNBD, files: overlays, exports: []string{""}})
		}})
	}
	return all
}
