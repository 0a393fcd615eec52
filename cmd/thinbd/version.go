package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/version"
)

func newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  thinbd version",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprint(cmd.OutOrStdout(), version.Line("thinbd"))
			return err
		},
	}
}
