package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/daemon/control"
)

func newRollbackCommand() *cobra.Command {
	var server serverChoice
	cmd := &cobra.Command{
		Use:   "rollback FILE DISK@NAME",
		Short: "Return a disk to one of its snapshots",
		Long: `Give DISK the content and the size of its snapshot DISK@NAME. The disk must have no client.

What the disk holds now is lost, unless you take a snapshot of it first. All snapshots stay,
including the later ones, so the disk can go forward to one of those too.`,
		Example:           `  thinbd rollback disk.img default@monday`,
		Args:              server.takeFileAnd(operand{"DISK@NAME", "name the snapshot to return to; `thinbd list` shows them"}),
		ValidArgsFunction: server.completeFileAnd(offerSnapshots),
		RunE: func(cmd *cobra.Command, args []string) error {
			disk, _, _ := strings.Cut(args[1], "@")
			return server.changeAndSay(cmd, control.Rollback{Snapshot: args[1]}, fmt.Sprintf("Rolled %s back to %s", disk, args[1]))
		},
	}
	server.register(cmd.Flags())
	return cmd
}
