package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/daemon/control"
)

func newCloneCommand() *cobra.Command {
	var server serverChoice
	cmd := &cobra.Command{
		Use:   "clone FILE SOURCE DISK...",
		Short: "Make disks that start from a snapshot or a disk",
		Long: `Make new disks in the volume in FILE that start with the content of SOURCE, which is a snapshot,
or a disk that may be in use.

A clone copies no data. It shares every block with its source until one of them is written, and
neither sees the other's writes. The source can be deleted at any time.

` + namesHelp,
		Example: `  thinbd clone pool.img base@v1 vm1 vm2 vm3
  thinbd clone pool.img db db-test`,
		Args:              server.takeFileAnd(operand{"SOURCE", "name the snapshot or disk to start from"}, operand{"DISK...", "give a name for each new disk"}),
		ValidArgsFunction: server.completeFileAnd(offerNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			return server.changeAndSay(cmd, control.Clone{Source: args[1], Names: args[2:]},
				fmt.Sprintf("Cloned %s to %s", args[1], someOf(args[2:])))
		},
	}
	server.register(cmd.Flags())
	return cmd
}
