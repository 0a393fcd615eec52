package main

import (
	"context"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

func (b *backupBench) imports(ctx context.Context) (*table, error) {
	image, err := b.rawImage()
	if err != nil {
		return nil, err
	}
	out := filepath.Join(b.disks, "imported.img")
	convert := func(flags ...string) []string {
		return append([]string{"qemu-img", "convert", "-f", "raw", image, out}, flags...)
	}
	ways := []struct {
		name, syncs string
		line        []string
	}{
		{"thinbd import", "yes", []string{b.thinbd, "import", out, "disk", image}},
		{"qemu-img convert to qcow2", "no", convert("-O", "qcow2")},
		{"qemu-img convert to qcow2, -t writeback", "yes", convert("-O", "qcow2", "-t", "writeback")},
		{"qemu-img convert to raw", "no", convert("-O", "raw")},
		{"qemu-img convert to raw, -t writeback", "yes", convert("-O", "raw", "-t", "writeback")},
	}
	times := make([][]time.Duration, len(ways))
	err = b.inTurns(len(ways), func(_, i int) error {
		defer os.Remove(out)
		unix.Sync() // so that none pays for the one before
		took, err := timed(func() error {
			_, err := output(command(ctx, ways[i].line[0], ways[i].line[1:]...))
			return err
		})
		times[i] = append(times[i], took)
		return err
	})
	if err != nil {
		return nil, err
	}

	t := newTable("From a raw image", "Syncs", "MiB/s", "Speed of import ÷ this")
	for i, way := range ways {
		speed := medianOf(times[i], b.speed)
		t.add(way.name, way.syncs, whole(speed), ratio(medianOf(times[0], b.speed), speed))
	}
	return t, nil
}
