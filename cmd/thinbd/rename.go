package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/daemon/control"
)

func newRenameCommand() *cobra.Command {
	var server serverChoice
	cmd := &cobra.Command{
		Use:   "rename FILE OLD NEW",
		Short: "Rename a disk or a snapshot",
		Long: `Rename a disk or a snapshot in the volume in FILE. A disk's snapshots follow it, and a snapshot
stays with its disk. Nothing whose name would change may have a client.

` + namesHelp,
		Example: `  thinbd rename pool.img default base
  thinbd rename pool.img base@monday base@v1`,
		Args:              server.takeFileAnd(operand{"OLD", "name the disk or snapshot"}, operand{"NEW", "give its new name"}),
		ValidArgsFunction: server.completeFileAnd(offerNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			return server.changeAndSay(cmd, control.Rename{From: args[1], To: args[2]}, fmt.Sprintf("Renamed %s to %s", args[1], args[2]))
		},
	}
	server.register(cmd.Flags())
	return cmd
}
