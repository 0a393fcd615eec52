package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/volume"
)

// streamRequest is the length of each read, as a guest's read-ahead would ask.
const streamRequest = 128 * kib

// dataCacheBench measures the data cache. Its sizes are in bytes.
type dataCacheBench struct {
	*rig
	cache, hot, scan int64
	image            int64 // that the clones read
	clones           int
	depths           []int // how many reads the slow storage takes at once
}

func dataCacheCommand(r *rig) *cobra.Command {
	b := &dataCacheBench{rig: r, cache: 128 * mib, hot: 24 * mib, scan: 900 * mib, image: 256 * mib, clones: 64}
	var names []string
	cmd := &cobra.Command{
		Use:   "datacache",
		Short: "Show what the data cache keeps, and what it saves on slow storage",
		Long: `Measure the data cache. Each client reads in order, with one request of 128 KiB at a time. The parts are:

  scan    the hits of a hot set of 24 MiB, with --direct and a data cache of 128 MiB, after a scan of
          900 MiB and a live resize to 64 MiB.
  clones  the time that 64 clones take to read the same 256 MiB at once, without a data cache and with
          one of 128 MiB. The server is packages nbd and volume in this process, on a device that waits
          1 ms before each read. The wait is above the host's page cache, which so cannot hide it.
          The gain depends on how many reads the device takes at once, so there is a row for each depth.`,
		Example: "  scripts/bench datacache --parts clones --depths 1,8",
		Args:    cobra.NoArgs,
		RunE:    r.run(func(ctx context.Context) error { return b.run(ctx, names) }),
	}
	cmd.Flags().StringSliceVar(&names, "parts", nil, "run only these `PARTS`")
	cmd.Flags().IntSliceVar(&b.depths, "depths", []int{2, 4, 64}, "the `NUMBERS` of reads that the slow device takes at once")
	return cmd
}

func (b *dataCacheBench) run(ctx context.Context, names []string) error {
	parts, err := chooseParts(names, []part{{"scan", b.scanAndShrink}, {"clones", b.slowClones}})
	if err != nil {
		return err
	}
	if b.quick {
		b.cache, b.hot, b.scan, b.image, b.clones = 16*mib, 3*mib, 64*mib, 8*mib, 8
	}
	return b.measureParts(ctx, parts, "Times are medians of "+count(b.rounds, "round")+".")
}

func (b *dataCacheBench) scanAndShrink(ctx context.Context) (*table, error) {
	path := filepath.Join(b.disks, "scan.img")
	defer os.Remove(path)
	if err := createFilled(path, b.hot+b.scan, nil); err != nil {
		return nil, err
	}
	t := newTable("Step", "Blocks read", "Hits, %")
	return t, b.withServer(ctx, thinbd, path, true, func(s *server) error {
		client := control.NewClient(s.control)
		var before control.Cache
		read := func(step string, off, length int64) error {
			if err := readStream(ctx, s.socket, "", off, length); err != nil {
				return err
			}
			status, err := client.Status(ctx)
			hits, misses := float64(status.DataCache.Hits-before.Hits), float64(status.DataCache.Misses-before.Misses)
			t.add(step, whole(hits+misses), tenths(100*hits/(hits+misses)))
			before = status.DataCache
			return err
		}
		if err := errors.Join(read("The hot set, cold", 0, b.hot), read("The hot set again", 0, b.hot), read("The scan", b.hot, b.scan)); err != nil {
			return err
		}
		status, err := client.ResizeDataCache(ctx, b.cache/2)
		for err == nil && status.DataCache.Resizing {
			if err = sleep(ctx, resizePoll); err == nil {
				status, err = client.Status(ctx)
			}
		}
		if err != nil {
			return err
		}
		return read(fmt.Sprintf("The hot set, after a resize to %d MiB", status.DataCache.SizeBytes/mib), 0, b.hot)
	}, "--data-cache", strconv.FormatInt(b.cache, 10))
}

// createFilled makes a volume whose default disk is full of random data, and clones of that disk.
func createFilled(path string, size int64, clones []string) (err error) {
	if err := volume.Create(path, volume.CreateOptions{Size: size}); err != nil {
		return err
	}
	v, err := volume.Open(path, volume.DefaultOptions())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, v.Close()) }()
	data := io.LimitReader(rand.NewChaCha8([32]byte{}), size)
	if _, err := io.CopyBuffer(io.NewOffsetWriter(v, 0), data, aligned.Make(mib)); err != nil || len(clones) == 0 {
		return err
	}
	return v.Clone(volume.DefaultDisk, clones...)
}

// readStream reads a range of an export in order, on a connection of its own.
func readStream(ctx context.Context, socket, export string, off, length int64) error {
	conn, replies, err := dialExport(socket, export)
	if err != nil {
		return err
	}
	defer conn.Close()
	var request []byte
	header, data := make([]byte, replySize), make([]byte, streamRequest)
	for end := off + length; off < end && ctx.Err() == nil; off += streamRequest {
		request = appendRequest(request[:0], cmdRead, off)
		be.PutUint32(request[len(request)-4:], streamRequest) // its length
		if _, err := conn.Write(request); err != nil {
			return err
		}
		if _, err := receiveHeader(replies, header); err != nil {
			return err
		}
		if _, err := io.ReadFull(replies, data); err != nil {
			return err
		}
	}
	return ctx.Err()
}
