package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
)

// backupBench measures the commands that move a disk's data, or say what has changed in it.
type backupBench struct {
	*rig
	extents   [2]int64 // of the small map and of the big one
	changes   int      // blocks between the two snapshots of a diff
	repeats   int      // of each diff, in a round
	dataBytes int64    // in the image

	image string // see rawImage
}

func backupCommand(r *rig) *cobra.Command {
	b := &backupBench{rig: r, extents: [2]int64{100_000, 10_000_000}, changes: 1000, repeats: 10, dataBytes: 2 * gib}
	var names []string
	cmd := &cobra.Command{
		Use:   "backup",
		Short: "Show how fast diff, send, receive and import are",
		Long: `Measure the commands that back up and move disks. The parts are:

  diff    the time of a diff of 1,000 scattered blocks, among 100,000 extents and among 10 million, as a
          whole command and through the control socket. The first diff after the server's start, which
          has to read the map's pages from the host's page cache, is shown apart.
  send    a full send piped to receive, beside nbdcopy --flush between the same two servers, with the
          peak resident memory of each process. The servers' figures include their caches.
  import  the import of a raw image, beside qemu-img convert. By default that does not sync what it has
          written; with -t writeback it does, as an import always does.

The image has 2 GiB of random data, in runs of 16 MiB with holes as long between them. It is in the
host's page cache. Speeds count only the data.`,
		Example: "  scripts/bench backup --parts send,import --rounds 5",
		Args:    cobra.NoArgs,
		RunE:    r.run(func(ctx context.Context) error { return b.run(ctx, names) }),
	}
	cmd.Flags().StringSliceVar(&names, "parts", nil, "run only these `PARTS`")
	return cmd
}

func (b *backupBench) run(ctx context.Context, names []string) error {
	parts, err := chooseParts(names, []part{{"diff", b.diffs}, {"send", b.sends}, {"import", b.imports}})
	if err != nil {
		return err
	}
	if b.quick {
		b.extents, b.changes, b.repeats, b.dataBytes = [2]int64{smallExtents, minExtents}, 100, 2, 2*imageRun
	}
	return b.measureParts(ctx, parts, "Medians of "+count(b.rounds, "round")+".")
}

// imageRun is the length of each run of data in the image, and of each hole.
const imageRun = 16 * mib

func (b *backupBench) imageSize() int64 { return 2 * b.dataBytes }

// rawImage returns the path of the image, which it makes the first time.
func (b *backupBench) rawImage() (path string, err error) {
	if b.image != "" {
		return b.image, nil
	}
	f, err := os.Create(filepath.Join(b.disks, "image.raw"))
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	random, data := rand.NewChaCha8([32]byte{}), make([]byte, imageRun)
	for off := int64(0); off < b.imageSize(); off += 2 * imageRun {
		_, _ = random.Read(data) // it never fails
		if _, err := f.WriteAt(data, off); err != nil {
			return "", err
		}
	}
	b.image = f.Name()
	return b.image, errors.Join(f.Truncate(b.imageSize()), f.Sync())
}

// speed returns the MiB a second at which the image's data was moved.
func (b *backupBench) speed(took time.Duration) float64 {
	return float64(b.dataBytes) / mib / took.Seconds()
}
