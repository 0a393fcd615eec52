package main

import (
	"bufio"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/control"
)

func newDiffCommand() *cobra.Command {
	var (
		server serverChoice
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "diff FILE FROM TO",
		Short: "List the ranges in which two snapshots or disks differ",
		Long: `List the ranges in which TO differs from FROM, in bytes, in order, and exact to 4 KiB. Each is a
snapshot or a disk in the volume in FILE, and they must be related by snapshots and clones.

A range is "data" if TO has been written there, even with the same bytes, and "zero" if TO has a
hole where FROM has data. No data is read. A disk that is being written gives no single instant,
so take a snapshot of it first. The exit status is 0 whether or not they differ.`,
		Example: `  thinbd diff disk.img default@monday default@tuesday
  thinbd diff pool.img base@v1 vm1 --json`,
		Args:              server.takeFileAnd(operand{"FROM", "name the earlier snapshot, as DISK@NAME"}, operand{"TO", "name the later snapshot, or a disk"}),
		ValidArgsFunction: server.completeFileAnd(offerNames, offerNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			write := printDifferences
			if asJSON {
				write = control.WriteDifferences
			}
			err := server.reach(cmd.Context(), func(t control.Target) error {
				return write(cmd.OutOrStdout(), func(each func(control.Difference) error) error {
					return t.Diff(cmd.Context(), args[1], args[2], each)
				})
			})
			return suggestSnapshot(err, args[1:])
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	server.register(cmd.Flags())
	return cmd
}

// suggestSnapshot adds to the refusal of a missing disk that its name may be a snapshot's short one.
func suggestSnapshot(err error, names []string) error {
	for _, name := range names {
		if control.Refused(err, control.NotFound) && strings.Contains(err.Error(), "disk "+name+" ") {
			return fmt.Errorf("%w, and a snapshot is named with its disk, as DISK@%s", err, name)
		}
	}
	return err
}

// printDifferences has columns of a fixed width, since it cannot wait for the last row.
func printDifferences(w io.Writer, diff func(each func(control.Difference) error) error) error {
	var (
		out        = bufio.NewWriter(w)
		data, zero int64
	)
	err := diff(func(d control.Difference) error {
		if data+zero == 0 {
			fmt.Fprintf(out, "%16s  %16s  %s\n", "OFFSET", "LENGTH", "KIND")
		}
		kind, sum := "data", &data
		if d.Zero {
			kind, sum = "zero", &zero
		}
		*sum += d.LengthBytes
		_, err := fmt.Fprintf(out, "%16d  %16d  %s\n", d.OffsetBytes, d.LengthBytes, kind)
		return err
	})
	switch {
	case err != nil:
		return err
	case data+zero == 0:
		fmt.Fprintln(out, "No differences")
	default:
		fmt.Fprintf(out, "In all, %s of data and %s of zeros\n", bytesize.Format(data), bytesize.Format(zero))
	}
	return out.Flush()
}
