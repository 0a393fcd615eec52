package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/attach"
)

func newDetachCommand() *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:        "detach DEVICE",
		SuggestFor: []string{"umount", "unmount", "disconnect"},
		Short:      "Disconnect an nbd device that is no longer in use",
		Long: `Flush and disconnect DEVICE, which ends its keeper. This needs root.

A device is refused if it or one of its partitions is mounted, open, or part of another device.
If the keeper has failed the device's I/O, this command says why.`,
		Example: `  thinbd detach /dev/nbd0`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("DEVICE is missing: give the path that `thinbd attach` printed, such as /dev/nbd0")
			} else if len(args) > 1 {
				return fmt.Errorf("unexpected argument %q after DEVICE", args[1])
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			device, err := attach.ParseDevice(args[0])
			if err != nil {
				return usagef("DEVICE %q: %w; `thinbd status` shows the device of each disk", args[0], err)
			}
			failure, err := attach.Detach(device, force)
			_, inUse := errors.AsType[*attach.InUseError](err)
			if failure != "" {
				failure = "; its I/O had been failed: " + failure
			} else if inUse {
				failure = ", or fail its I/O with --force"
			}
			if err != nil {
				return fmt.Errorf("%w%s", err, failure)
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Detached %s%s\n", device, failure)
			return err
		},
	}
	cmd.Flags().BoolVar(&force, "force", false, "disconnect a device that is in use, which fails its I/O and loses what it has not written")
	return cmd
}
