package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/volumefile"
	"github.com/thinbd/thinbd/volume"
)

func newGrowCommand() *cobra.Command {
	var (
		server serverChoice
		change control.Grow
	)
	cmd := &cobra.Command{
		Use:        "grow FILE SIZE [--disk DISK]",
		SuggestFor: []string{"resize", "extend"},
		Short:      "Make a disk larger",
		Long: `Make a disk of the volume in FILE larger, whether it is being served or not. SIZE is the new total,
or with a + before it, what to add. A disk never shrinks, and its snapshots keep their sizes.
A SIZE with a fraction, such as 1.1G, is rounded up to whole blocks of 4 KiB.

A crash leaves the old size or the new one. A device from "thinbd attach" takes the new size by
itself, even while mounted, and this command waits for those on this machine. Other clients see the
size when they next connect. A file system on the disk must then be grown too, for ext4 with resize2fs.`,
		Example: `  thinbd grow disk.img 2T
  thinbd grow pool.img +100G --disk db && resize2fs /dev/nbd0`,
		Args:              fileAndSize("give the disk's new size, such as 2T, or what to add, such as +1T"),
		ValidArgsFunction: server.completeFileAnd(),
		RunE: func(cmd *cobra.Command, args []string) error {
			if change.Name == "" { // an unset shell variable must not grow the default disk
				return usagef("--disk needs a name")
			}
			size, relative, err := parseGrowth(args[1])
			if err != nil {
				return usagef("SIZE %q: %w", args[1], err)
			}
			if relative {
				change.ByBytes = &size.Bytes
			} else {
				change.SizeBytes = &size.Bytes
			}
			server.file, server.lenient = args[0], !cmd.Flags().Changed("disk") // as scripts have been able to rely on
			subject := server.file
			if cmd.Flags().Changed("disk") {
				subject = change.Name
			}
			var outcome string
			err = server.reach(cmd.Context(), func(t control.Target) error {
				grown, err := t.Grow(cmd.Context(), change)
				outcome = growOutcome(subject, grown, size.Note())
				if err == nil && t.IsServed() && grown.FromBytes != grown.SizeBytes {
					outcome += "; " + awaitDevices(cmd.Context(), t, change.Name, grown.SizeBytes)
				}
				return err
			})
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), outcome)
			} else if control.Refused(err, control.NotFound) && !cmd.Flags().Changed("disk") {
				err = fmt.Errorf("%w, and --disk chooses one", err)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&change.Name, "disk", volume.DefaultDisk, "the `DISK` to grow")
	server.register(cmd.Flags())
	completeFlag(cmd, "disk", server.complete(offerDisks))
	return cmd
}

// parseGrowth reads SIZE, or +SIZE, which is relative.
func parseGrowth(text string) (size volumefile.DiskSize, relative bool, err error) {
	text, relative = strings.CutPrefix(text, "+")
	if err = size.Set(text); err == nil && size.Bytes > volume.MaxSize {
		err = errors.New("it is above the limit of 1 PiB")
	}
	return size, relative, err
}

func growOutcome(subject string, grown control.Grown, note string) string {
	from, to := bytesize.Exact(grown.FromBytes), bytesize.Exact(grown.SizeBytes)
	if grown.FromBytes == grown.SizeBytes {
		return fmt.Sprintf("%s is %s already", subject, to)
	}
	return fmt.Sprintf("Grew %s from %s to %s%s", subject, from, to, note)
}
