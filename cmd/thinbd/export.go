package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/stream"
	"github.com/thinbd/thinbd/internal/stream/image"
)

// packedExtensions promise contents that no export has.
var packedExtensions = []string{".gz", ".xz", ".zst", ".bz2", ".lz4", ".zip", ".7z", ".tar", ".tgz", ".ova"}

func newExportCommand() *cobra.Command {
	var (
		server serverChoice
		opts   image.ExportOptions
	)
	cmd := &cobra.Command{
		Use:   "export FILE NAME IMAGE",
		Short: "Write a disk or a snapshot to a raw, qcow2, VMDK or VHDX image",
		Long: `Copy the disk or snapshot NAME in the volume in FILE, whether that is being served or not, to IMAGE,
which is a file, a block device or an NBD URI. A disk that is in use is copied as it was at one
instant. Holes and blocks of zeros become holes. NAME cannot be deleted meanwhile.

A file's format is guessed from its extension, and any but raw needs QEMU's qemu-img and qemu-nbd.
The file appears only once it is whole. A device or an NBD export is written raw and in place, and
must be at least as large as the disk.

Without --force, nothing is overwritten but an NBD export that its server knows to be all zeros.`,
		Example: `  thinbd export pool.img db@monday db.qcow2
  thinbd export pool.img db /dev/sdb --force
  thinbd export pool.img web nbd://newhost/web`,
		Args:              server.takeFileAnd(operand{"NAME", "name the disk or snapshot to export"}, imageOperand),
		ValidArgsFunction: server.completeFileAnd(offerNames, offerFiles),
		RunE: func(cmd *cobra.Command, args []string) error {
			name, path := args[1], args[2]
			if err := server.checkImage(path); err != nil {
				return err
			}
			if ext := filepath.Ext(path); opts.Format == "" && !isURI(path) && slices.Contains(packedExtensions, strings.ToLower(ext)) {
				return usagef("IMAGE ends in %s, but an export is never compressed or archived: leave that off and pack the image afterwards, "+
					"or keep the name by giving --format", ext)
			}
			ctx, stop := interruptible(cmd.Context())
			defer stop()
			outcome, err := server.exportImage(ctx, cmd, name, path, opts)
			switch {
			case err == nil:
				_, err = fmt.Fprintln(cmd.OutOrStdout(), outcome)
			case ctx.Err() != nil && errors.Is(err, image.ErrPartial):
				err = fmt.Errorf("%s: interrupted; %w", path, image.ErrPartial)
			case ctx.Err() != nil:
				err = fmt.Errorf("%s: interrupted; nothing has changed, so run it again", path)
			case errors.Is(err, image.ErrExists):
				err = fmt.Errorf("%w; add --force to allow that, or name another image", err)
			}
			return err
		},
	}
	cmd.Flags().Var(&opts.Format, "format", "the image's format, one of "+image.FormatNames+" (default: guessed from its extension, or raw)")
	cmd.Flags().BoolVar(&opts.Overwrite, "force", false, "replace an existing file, or write over a device or an NBD export")
	server.register(cmd.Flags())
	completeFlag(cmd, "format", completeFormat)
	return cmd
}

// exportImage returns the line that says what it has done.
func (c serverChoice) exportImage(ctx context.Context, cmd *cobra.Command, name, path string, opts image.ExportOptions) (outcome string, err error) {
	send := func(ctx context.Context, w io.Writer) error {
		return c.reach(ctx, func(t control.Target) error { return t.Send(ctx, w, name, "") })
	}
	partial := false
	err = pipe(ctx, send, func(r io.Reader) error {
		in, err := stream.NewReader(r)
		if err != nil {
			return err
		}
		progress := newByteProgress(cmd, "Exporting "+name, in.Size)
		defer progress.Close()
		format, err := image.Export(ctx, in, path, opts, progress.Add)
		outcome = fmt.Sprintf("Exported %s, a disk of %s, to the %s image %s", name, bytesize.Exact(in.Size), format, path)
		partial = errors.Is(err, image.ErrPartial)
		return err
	})
	if partial && !errors.Is(err, image.ErrPartial) { // it was the volume that failed
		err = fmt.Errorf("%w; as for %s, %w", err, path, image.ErrPartial)
	}
	return outcome, err
}
