package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/control"
)

// listing is all that list shows to people.
type listing struct {
	disks []control.Disk
	info  control.Info
	held  control.Held
}

func newListCommand() *cobra.Command {
	var (
		server serverChoice
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "list FILE",
		Short: "Show a volume's disks and snapshots, and the space that each takes",
		Long: `Show the disks and snapshots of the volume in FILE. It never writes, and asks the server if there
is one. Under each disk are its snapshots, oldest first, and under each snapshot are its clones.

  SIZE     the size that clients see
  MAPPED   the data that it holds, whether shared or not
  UNIQUE   the data that deleting it alone would free
  CLIENTS  the connections that have it open
  ORIGIN   the nearest snapshot that it descends from, which for a disk is usually its own latest

UNIQUE leaves out data that something else has too; "thinbd delete --dry-run" says what a set would
free. On a terminal, the middle of a long run of snapshots is left out. A pipe gets every line.`,
		Example: `  thinbd list pool.img
  thinbd list pool.img --json | jq -r '.[] | select(.kind == "disk") | .name'`,
		Args:              server.takeFileAnd(),
		ValidArgsFunction: server.completeFileAnd(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, out := cmd.Context(), cmd.OutOrStdout()
			var l listing
			err := server.reach(ctx, func(t control.Target) (err error) {
				if l.disks, err = t.List(ctx); err != nil || asJSON {
					return err
				}
				if l.info, err = t.Info(ctx); err != nil {
					return err
				}
				l.held, err = t.Held(ctx)
				return err
			})
			if err != nil {
				return err
			}
			if asJSON {
				return printJSON(out, l.disks)
			}
			return l.print(out, isTerminal(out))
		},
	}
	server.register(cmd.Flags())
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func (l listing) print(w io.Writer, fold bool) error {
	out := bufio.NewWriter(w)
	if len(l.disks) == 0 {
		fmt.Fprintln(out, "The volume has no disk; `thinbd add` makes one.")
	} else {
		printRows(out, familyTree(l.disks, fold))
		fmt.Fprintf(out, "\n%s, with %s of data in all.\n", countDisks(l.info.Disks, l.info.Snapshots), bytesize.Format(l.info.DataBytes))
	}
	if held := l.held.HeldBytes; held > 0 {
		fmt.Fprintf(out, "%s of that is held for deleted origins, and comes back once each has at most one dependent left.\n", bytesize.Format(held))
	}
	if l.info.Deleting > 0 {
		fmt.Fprintln(out, "The space of something that was deleted or rolled back is not all free yet.")
	}
	return out.Flush()
}

func printRows(out *bufio.Writer, rows []treeRow) {
	const layout = "%-*s  %9s  %9s  %9s  %7v  %-16s  %s\n"
	width := len("NAME")
	for _, r := range rows {
		if r.disk != nil {
			width = max(width, utf8.RuneCountInString(r.branch)+len(r.disk.Name))
		}
	}
	fmt.Fprintf(out, layout, width, "NAME", "SIZE", "MAPPED", "UNIQUE", "CLIENTS", "CREATED", "ORIGIN")
	for _, r := range rows {
		d := r.disk
		if d == nil {
			fmt.Fprintf(out, "%s(%d more snapshots; pipe this to less to see them)\n", r.branch, r.folded)
			continue
		}
		created := "-"
		if !d.Created.IsZero() {
			created = d.Created.Local().Format("2006-01-02 15:04")
		}
		fmt.Fprintf(out, layout, width, r.branch+d.Name, bytesize.Format(d.SizeBytes), bytesize.Format(d.MappedBytes),
			bytesize.Format(d.UniqueBytes), d.Clients, created, cmp.Or(d.Origin, "-"))
	}
}

func countDisks(disks, snapshots int) string {
	return plural(int64(disks), "disk") + " and " + plural(int64(snapshots), "snapshot")
}
