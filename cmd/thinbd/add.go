package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/volumefile"
)

// namesHelp is part of the help of each command that makes a name.
const namesHelp = `A name has 1 to 128 letters, digits and ._:- and starts with a letter or digit.`

func newAddCommand() *cobra.Command {
	var (
		server serverChoice
		size   volumefile.DiskSize
	)
	cmd := &cobra.Command{
		Use:   "add FILE DISK --size SIZE",
		Short: "Add an empty disk to a volume",
		Long: `Add an empty disk to the volume in FILE, whether it is being served or not. The disk takes space
only as it is written, and NBD clients reach it under its name.

` + namesHelp + `
A --size with a fraction, such as 1.1G, is rounded up to whole blocks of 4 KiB.`,
		Example:           `  thinbd add pool.img db --size 500G`,
		Args:              server.takeFileAnd(operand{"DISK", "give the new disk's name"}),
		ValidArgsFunction: server.completeFileAnd(),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := checkSizes(cmd.Flags(), volumefile.Sizes{Disk: size}); err != nil {
				return err
			}
			if size.Bytes == 0 {
				return usagef("--size is missing: give the size of the disk, as in --size 1T")
			}
			return server.changeAndSay(cmd, control.Add{Name: args[1], SizeBytes: size.Bytes},
				fmt.Sprintf("Added %s, a disk of %s%s", args[1], bytesize.Exact(size.Bytes), size.Note()))
		},
	}
	cmd.Flags().Var(&size, "size", "size of the disk that clients see, such as 500G or 1T")
	server.register(cmd.Flags())
	return cmd
}
