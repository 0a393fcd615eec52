package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/control"
)

func newDeleteCommand() *cobra.Command {
	var (
		server serverChoice
		change control.Delete
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:        "delete FILE NAME...",
		SuggestFor: []string{"rm", "remove", "destroy"},
		Short:      "Delete disks and snapshots, and free their space",
		Long: `Delete disks and snapshots from the volume in FILE: all that are named, or none.

Anything can be deleted in any order, even on a full volume, and clones keep their content when
their origin goes. What has a client is refused. So is a disk that has snapshots, unless they are
all named too or --with-snapshots is given.

The names go at once, and the command returns when the space is free. If it is interrupted, a
server goes on freeing; without one, freeing resumes when the volume is next served, or with the
next delete or rollback.`,
		Example: `  thinbd delete disk.img default@monday
  thinbd delete pool.img vm1 vm2 --with-snapshots --dry-run`,
		Args:              server.takeFileAnd(operand{"NAME...", "name the disks or snapshots to delete; `thinbd list` shows them"}),
		ValidArgsFunction: server.completeFileAnd(offerNames, offerMore),
		RunE: func(cmd *cobra.Command, args []string) error {
			change.Names = slices.Compact(slices.Sorted(slices.Values(args[1:])))
			var (
				freed  control.Freed
				served bool
			)
			err := server.reach(cmd.Context(), func(t control.Target) (err error) {
				var interrupted bool
				served = t.IsServed()
				freed, interrupted, err = applyChange(cmd, t, change, !change.DryRun && !change.NoWait)
				_, refused := errors.AsType[*control.Refusal](err)
				switch {
				case err == nil || change.DryRun && !interrupted:
				case change.DryRun:
					err = errors.New("interrupted")
				case interrupted:
					err = errors.New("interrupted; " + outcomeUnknown(served))
				case !refused:
					err = fmt.Errorf("%w; %s", err, outcomeUnknown(false))
				}
				return err
			})
			if err != nil {
				return err
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), freed)
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), deleteOutcome(change, freed, served))
			return err
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&change.WithSnapshots, "with-snapshots", false, "also delete the snapshots of each disk that is named")
	flags.BoolVar(&change.DryRun, "dry-run", false, "only say how much it would free")
	flags.BoolVar(&change.NoWait, "no-wait", false, "return once the names are gone, before the space is free")
	flags.BoolVar(&asJSON, "json", false, "print JSON")
	server.register(flags)
	return cmd
}

func deleteOutcome(change control.Delete, freed control.Freed, served bool) string {
	what, amount := someOf(change.Names), bytesize.Format(freed.FreedBytes)
	if change.WithSnapshots && slices.ContainsFunc(change.Names, func(name string) bool { return !strings.Contains(name, "@") }) {
		what += " with any snapshots"
	}
	switch {
	case change.DryRun:
		return fmt.Sprintf("Deleting %s would free %s", what, amount)
	case !change.NoWait:
		return fmt.Sprintf("Deleted %s, which freed %s", what, amount)
	}
	return fmt.Sprintf("Deleted %s; %s", what, whoFrees(served))
}

func outcomeUnknown(served bool) string {
	return "`thinbd list` shows whether the names are gone, and if they are, " + whoFrees(served)
}

func whoFrees(served bool) string {
	if served {
		return "the server is freeing the space"
	}
	return "the space is freed when the volume is next served, or by the next delete or rollback"
}
