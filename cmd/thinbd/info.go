package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/volumefile"
)

func newInfoCommand() *cobra.Command {
	var (
		server serverChoice
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "info FILE",
		Short: "Show what a volume holds and the space that it takes",
		Long:  "Show what a volume holds and the space that it takes. It never writes, and asks the server if there is one.",
		Example: `  thinbd info disk.img
  thinbd info disk.img --json`,
		Args:              oneFile,
		ValidArgsFunction: server.completeFileAnd(),
		RunE: func(cmd *cobra.Command, args []string) error {
			server.file = args[0]
			info, client, err := readInfo(cmd.Context(), server)
			if err != nil {
				return err
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), info)
			}
			return printInfo(cmd.OutOrStdout(), args[0], info, client != nil)
		},
	}
	server.register(cmd.Flags())
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// readInfo asks the server if that is what keeps the volume from being opened,
// or if only the server still has the file, and then returns its client too.
func readInfo(ctx context.Context, server serverChoice) (control.Info, *control.Client, error) {
	stats, openErr := volumefile.Peek(server.file)
	if errors.Is(openErr, backing.ErrInUse) {
		client, status, err := server.connect(ctx)
		if errors.Is(err, control.ErrNoServer) && server.socket == "" {
			err = volumefile.InUse(server.file, openErr, "if that is a thinbd server, name its socket with --control")
		}
		return status.Info, client, err
	}
	if missing := errors.Is(openErr, fs.ErrNotExist); missing || server.socket != "" {
		switch client, status, err := server.connect(ctx); {
		case errors.Is(err, errFormerFile): // FILE and --control name different volumes
			return control.Info{}, nil, err
		case err == nil && missing && status.File == control.Resolve(server.file):
			return status.Info, client, nil
		}
	}
	return control.NewInfo(stats), nil, volumefile.WithRemedy(server.file, openErr)
}

// onlyDefault reports whether a volume holds the default disk and nothing else.
func onlyDefault(s control.Info) bool { return s.SizeBytes > 0 && s.Disks == 1 && s.Snapshots == 0 }

func printInfo(w io.Writer, path string, s control.Info, served bool) error {
	capacity := "no limit"
	if s.CapacityBytes != 0 {
		capacity = bytesize.Exact(s.CapacityBytes)
	}
	state := "closed cleanly"
	if served {
		state = "being served"
	} else if !s.Clean {
		state = "not closed cleanly; serving it replays the volume's log"
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "Volume:\t%s\n", path)
	var ofDefault string
	if !onlyDefault(s) {
		ofDefault = " in the default disk"
		fmt.Fprintf(table, "Holds:\t%s\n", countDisks(s.Disks, s.Snapshots))
		fmt.Fprintf(table, "Data:\t%s in all\n", bytesize.Format(s.DataBytes))
		fmt.Fprintf(table, "Maps:\t%s in all\n", bytesize.Format(s.AllTreePages*backing.BlockSize))
	}
	if s.Deleting > 0 {
		fmt.Fprintf(table, "Deleting:\t%d, whose space is not all free yet\n", s.Deleting)
	}
	if s.SizeBytes > 0 {
		fmt.Fprintf(table, "Size:\t%s%s\n", bytesize.Exact(s.SizeBytes), ofDefault)
		fmt.Fprintf(table, "Mapped:\t%s (%.1f%%)%s\n", bytesize.Format(s.MappedBytes), 100*float64(s.MappedBytes)/float64(s.SizeBytes), ofDefault)
	}
	fmt.Fprintf(table, "Used:\t%s with metadata\n", bytesize.Format(s.UsedBytes))
	fmt.Fprintf(table, "On the host:\t%s\n", bytesize.Format(s.HostBytes))
	fmt.Fprintf(table, "Capacity:\t%s\n", capacity)
	if s.SizeBytes > 0 {
		fmt.Fprintf(table, "Extents:\t%d%s\n", s.Extents, ofDefault)
		fmt.Fprintf(table, "Tree pages:\t%d (%s)%s\n", s.TreePages, bytesize.Format(s.TreePages*backing.BlockSize), ofDefault)
	}
	fmt.Fprintf(table, "State:\t%s\n", state)
	fmt.Fprintf(table, "Format:\tversion %d\n", s.FormatVersion)
	fmt.Fprintf(table, "ID:\t%s\n", s.ID)
	return table.Flush()
}
