package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/stream/image"
)

func newImportCommand() *cobra.Command {
	var (
		server serverChoice
		opts   image.OpenOptions
	)
	cmd := &cobra.Command{
		Use:   "import FILE DISK IMAGE",
		Short: "Make a disk from a raw, qcow2, VMDK or VHDX image",
		Long: `Copy IMAGE, which is a file, a block device or an NBD URI, to a new disk in the volume in FILE,
whether that is being served or not. If FILE is missing, it is made. Holes and blocks of zeros take
no space. An import that fails or is interrupted leaves no disk behind.

The format is guessed from the image's contents, and any but raw needs QEMU's qemu-nbd. Give
--format raw for a raw disk that a guest has written, since the guest chose what it looks like.
An image that names another file, such as a backing file, is refused without --follow-backing.

` + namesHelp,
		Example: `  thinbd import pool.img debian debian-12-generic-amd64.qcow2
  thinbd import pool.img db /dev/vg0/db --format raw
  thinbd import pool.img web nbd://oldhost/web`,
		Args:              server.takeFileAnd(operand{"DISK", "give the new disk's name"}, imageOperand),
		ValidArgsFunction: server.completeFileAnd(offerNothing, offerFiles),
		RunE: func(cmd *cobra.Command, args []string) error {
			disk, name := args[1], args[2]
			if err := server.checkImage(name); err != nil {
				return err
			}
			if namesImage(disk) && !namesImage(name) {
				return usagef("%q is an image, and there is none at %q: the order is FILE DISK IMAGE", disk, name)
			}
			ctx, stop := interruptible(cmd.Context())
			defer stop()
			outcome, err := server.importImage(ctx, cmd, disk, name, opts)
			switch {
			case err == nil:
				_, err = fmt.Fprintln(cmd.OutOrStdout(), outcome)
			case ctx.Err() != nil:
				err = fmt.Errorf("%s: interrupted; an image is imported whole or not at all, so run it again", server.file)
			case control.Refused(err, control.Exists):
				err = fmt.Errorf("%s: disk %s already exists, and an import makes a new one; choose another name", server.file, disk)
			case errors.Is(err, image.ErrReference):
				err = fmt.Errorf("%w; add --follow-backing if you trust this one", err)
			case errors.Is(err, image.ErrNotRaw):
				err = fmt.Errorf("%w, or add --format raw to import its bytes as they are", err)
			}
			return err
		},
	}
	cmd.Flags().Var(&opts.Format, "format", "the image's format, one of "+image.FormatNames+" (default: guessed from its contents)")
	cmd.Flags().BoolVar(&opts.Follow, "follow-backing", false, "also read the backing, data and extent files that the image names")
	server.register(cmd.Flags())
	completeFlag(cmd, "format", completeFormat)
	return cmd
}

var imageOperand = operand{"IMAGE", "name a file, a block device or an NBD URI"}

// namesImage reports whether arg is a URI, or the path of anything but a folder.
func namesImage(arg string) bool {
	info, err := os.Stat(arg)
	return isURI(arg) || err == nil && !info.IsDir()
}

func isURI(arg string) bool { return strings.Contains(arg, "://") }

// checkImage refuses an IMAGE that an import or an export could never use.
func (c serverChoice) checkImage(name string) error {
	switch id := control.Identify(name); {
	case name == "":
		return usagef("IMAGE is empty: %s", imageOperand.hint)
	case name == "-":
		return usagef("IMAGE cannot be a pipe: %s, or use `thinbd send` and `thinbd receive`", imageOperand.hint)
	case id != "" && id == control.Identify(c.file):
		return fmt.Errorf("%s is the volume itself; name another file as IMAGE", name)
	}
	return nil
}

// importImage returns the line that says what it has done.
func (c serverChoice) importImage(ctx context.Context, cmd *cobra.Command, disk, name string, opts image.OpenOptions) (string, error) {
	source, err := image.Open(ctx, name, opts)
	if err != nil {
		return "", err
	}
	defer source.Close()
	progress := newByteProgress(cmd, "Importing "+disk, source.Size)
	defer progress.Close()
	var got arrival
	err = pipe(ctx,
		func(ctx context.Context, w io.Writer) error { return source.Stream(ctx, w, progress.Add) },
		func(r io.Reader) (err error) {
			got, err = c.receive(ctx, r, disk)
			return err
		})
	outcome := fmt.Sprintf("Imported %s, a disk of %s, from the %s image %s", disk, bytesize.Exact(source.DiskSize()), source.Format, name)
	if source.DiskSize() != source.Size {
		outcome += ", padded with zeros to the size of the smallest disk"
	}
	return outcome + got.where, err
}
