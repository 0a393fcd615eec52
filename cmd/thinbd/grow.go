package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/volumefile"
	"github.com/thinbd/thinbd/volume"
)

func newGrowCommand() *cobra.Command {
	var server serverChoice
	cmd := &cobra.Command{
		Use:   "grow FILE SIZE",
		Short: "Make a disk larger, served or not",
		Long: `Make the disk of the volume in FILE larger, whether it is being served or not. A disk never
shrinks. A SIZE with a fraction, such as 1.1G, is rounded up to whole blocks of 4 KiB.

A crash leaves the old size or the new one. Clients see the new size when they next connect; a
file system on the disk must then be grown too, for ext4 with resize2fs.`,
		Example: `  thinbd grow disk.img 2T`,
		Args:    fileAndSize("give the disk's new size, such as 2T"),
		RunE: func(cmd *cobra.Command, args []string) error {
			var size volumefile.DiskSize
			err := size.Set(args[1])
			if err == nil && size.Bytes > volume.MaxSize {
				err = errors.New("it is above the limit of 1 PiB")
			}
			if err != nil {
				return usagef("SIZE %q: %w", args[1], err)
			}
			server.file = args[0]
			outcome, err := grow(cmd.Context(), server, size)
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), outcome)
			}
			return err
		},
	}
	server.register(cmd.Flags())
	return cmd
}

// grow looks before it opens the volume for writing, so that a refusal changes nothing.
func grow(ctx context.Context, server serverChoice, size volumefile.DiskSize) (outcome string, err error) {
	info, client, err := readInfo(ctx, server)
	if err != nil {
		return "", err
	}
	from, to := bytesize.Exact(info.SizeBytes), bytesize.Exact(size.Bytes)
	switch {
	case size.Bytes < info.SizeBytes:
		return "", fmt.Errorf("%s: %s is less than its %s, and a disk cannot shrink; SIZE is the new total", server.file, to, from)
	case size.Bytes == info.SizeBytes:
		return fmt.Sprintf("%s is %s already", server.file, to), nil
	}

	outcome = fmt.Sprintf("Grew %s from %s to %s%s", server.file, from, to, size.Note())
	if client == nil {
		return outcome, volumefile.Change(server.file, false, "a disk cannot grow", func(v *volume.Volume) error { return v.Grow(size.Bytes) })
	}
	_, err = client.Grow(ctx, size.Bytes)
	return outcome + "; clients see it when they next connect", err
}
