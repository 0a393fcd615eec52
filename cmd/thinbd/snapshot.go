package main

import (
	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/daemon/control"
)

func newSnapshotCommand() *cobra.Command {
	var server serverChoice
	cmd := &cobra.Command{
		Use:   "snapshot FILE DISK@NAME...",
		Short: "Keep what disks hold at this instant",
		Long: `Take a snapshot of each DISK in the volume in FILE, all at one instant. The disks may be in use.

A snapshot is read-only, copies no data, and is durable when the command returns. It holds every
write that the server has answered. What a client still has in its own cache is not in it, so a
file system that was mounted replays its journal in a clone, as it would after a power cut.

` + namesHelp,
		Example: `  thinbd snapshot disk.img default@monday
  thinbd snapshot pool.img db@before-upgrade db-log@before-upgrade`,
		Args:              server.takeFileAnd(operand{"DISK@NAME...", "name the disk and its new snapshot, as in default@monday"}),
		ValidArgsFunction: server.completeFileAnd(offerNewSnapshot, offerMore),
		RunE: func(cmd *cobra.Command, args []string) error {
			return server.changeAndSay(cmd, control.Snapshot{Names: args[1:]}, "Took "+someOf(args[1:]))
		},
	}
	server.register(cmd.Flags())
	return cmd
}
