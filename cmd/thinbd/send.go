package main

import (
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/daemon/control"
)

func newSendCommand() *cobra.Command {
	var (
		server serverChoice
		since  string
	)
	cmd := &cobra.Command{
		Use:   "send FILE DISK@NAME [--since DISK@OLD]",
		Short: "Write a snapshot, or what changed since another, to standard output",
		Long: `Write a snapshot in the volume in FILE to standard output, as a stream for "thinbd receive" or for
Ceph's "rbd import-diff". Holes take no room in it. With --since, it holds only what differs from
that snapshot, which the receiver must have already.

Neither snapshot can be deleted while it is being sent. A send changes nothing, so it is safe to
interrupt, and "thinbd receive" refuses the part that was written. If the volume is not served,
nothing can change it or serve it writable until the send has ended.`,
		Example: `  thinbd send disk.img default@monday > monday.stream
  thinbd send disk.img default@tuesday --since monday | ssh host thinbd receive backup.img web`,
		Args: server.redirecting("the stream goes to standard output, so write it to a file with >",
			operand{"DISK@NAME", "name the snapshot to send; `thinbd snapshot` takes one"}),
		ValidArgsFunction: server.completeFileAnd(offerSnapshots),
		RunE: func(cmd *cobra.Command, args []string) error {
			name, out := args[1], cmd.OutOrStdout()
			switch {
			case !strings.Contains(name, "@"):
				return usagef("%q is not a snapshot: take one with `thinbd snapshot`, and name it as DISK@NAME", name)
			case cmd.Flags().Changed("since") && since == "":
				return usagef("--since is empty: name a snapshot, or leave it out to send everything")
			case isTerminal(out):
				return usagef("standard output is a terminal: redirect the stream to a file, or pipe it to `thinbd receive`")
			}
			enlargePipe(out)
			progress := newByteProgress(cmd, "Sending "+name, 0)
			defer progress.Close()
			return server.reach(cmd.Context(), func(t control.Target) error {
				return t.Send(cmd.Context(), progressWriter{out, progress}, name, since)
			})
		},
	}
	cmd.Flags().StringVar(&since, "since", "", "send only what differs from this `SNAPSHOT`: DISK@OLD, or just OLD for one of the same disk")
	server.register(cmd.Flags())
	completeFlag(cmd, "since", server.complete(offerSnapshots))
	return cmd
}

// enlargePipe gives w, if it is a pipe, as much room as Linux allows any user by
// default. With 64 KiB, a send piped to a receive takes about a third more CPU time.
func enlargePipe(w io.Writer) {
	const size = 1 << 20
	f, ok := w.(*os.File)
	if !ok {
		return
	}
	if present, err := unix.FcntlInt(f.Fd(), unix.F_GETPIPE_SZ, 0); err == nil && present < size {
		_, _ = unix.FcntlInt(f.Fd(), unix.F_SETPIPE_SZ, size) // a small pipe is only slower
	}
}
