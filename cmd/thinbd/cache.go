package main

import "github.com/spf13/cobra"

func newCacheCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "cache",
		Short:   "Manage a running server's cache",
		Example: "  thinbd cache advise disk.img\n  thinbd cache resize 256M disk.img",
		Args:    knownCommand,
		RunE:    showHelp,
	}
	cmd.AddCommand(newAdviseCommand(), newResizeCommand())
	return cmd
}
