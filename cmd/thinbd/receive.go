package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/volumefile"
	"github.com/thinbd/thinbd/volume"
)

func newReceiveCommand() *cobra.Command {
	var server serverChoice
	cmd := &cobra.Command{
		Use:   "receive FILE DISK",
		Short: "Make or update a disk from a stream on standard input",
		Long: `Read a stream of "thinbd send", or of Ceph's "rbd export-diff", from standard input into DISK in the
volume in FILE. If FILE is missing, it is made.

A full stream makes DISK. An incremental one needs DISK to have the snapshot that it starts from,
and to be unchanged since. Either way DISK ends with the snapshot that was sent, under the same
short name and ID.

A receive is all or nothing. If the stream is cut short or damaged, or the command is interrupted,
nothing changes and it can be run again. A stream of Ceph's has no checksum: it is accepted, with
a warning that it could not be verified.`,
		Example: `  thinbd receive backup.img web < monday.stream
  ssh host thinbd send backup.img web@monday | thinbd receive disk.img restored`,
		Args: server.redirecting("the stream comes from standard input, so read it from a file with <",
			operand{"DISK", "name the disk to make or update"}),
		ValidArgsFunction: server.completeFileAnd(offerDisks),
		RunE: func(cmd *cobra.Command, args []string) error {
			got, err := server.receiveInput(cmd, args[1])
			if err != nil {
				return err
			}
			if !got.Verified {
				fmt.Fprintln(cmd.ErrOrStderr(), "thinbd: warning: the stream could not be verified, since it has no checksum and knows snapshots only by name")
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), "Received", cmp.Or(got.Snapshot, args[1])+got.where)
			return err
		},
	}
	server.register(cmd.Flags())
	return cmd
}

// arrival is the outcome of a receive.
type arrival struct {
	control.Received
	where string // a clause that names the volume if it is new, since its name may be a typo
}

// receiveInput receives the command's standard input, with progress.
func (c serverChoice) receiveInput(cmd *cobra.Command, disk string) (arrival, error) {
	var total int64
	if f, ok := cmd.InOrStdin().(*os.File); ok {
		if isTerminal(f) {
			return arrival{}, usagef("standard input is a terminal: pipe `thinbd send` to this command, or redirect a stream from a file")
		}
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
			total = info.Size()
		}
	}

	// The volume stays free until the sender has begun, since that may need it too.
	in := bufio.NewReader(cmd.InOrStdin())
	if _, err := in.Peek(1); err != nil && !errors.Is(err, io.EOF) {
		return arrival{}, err
	}

	ctx, stop := interruptible(cmd.Context())
	defer stop()
	progress := newByteProgress(cmd, "Receiving "+disk, total)
	defer progress.Close()
	got, err := c.receive(ctx, io.TeeReader(in, progressWriter{io.Discard, progress}), disk)
	switch {
	case err != nil && ctx.Err() != nil:
		err = fmt.Errorf("%s: interrupted; a stream arrives whole or not at all, so run it again", c.file)
	case errors.Is(err, backing.ErrInUse):
		err = fmt.Errorf("%w; to send and receive within one volume, serve it first", err)
	}
	return got, err
}

// receive applies the stream in r to a disk. If FILE is missing, it becomes a new
// volume, which is removed again if the stream does not arrive.
func (c serverChoice) receive(ctx context.Context, r io.Reader, disk string) (got arrival, err error) {
	created, err := c.createIfMissing(ctx)
	if err != nil {
		return got, err
	}
	err = c.reach(ctx, func(t control.Target) (err error) {
		got.Received, err = t.Receive(ctx, r, disk)
		return err
	})
	if err != nil && created {
		err = errors.Join(err, removeIfUnused(c.file))
	} else if created {
		got.where = ", into the new volume " + c.file
	}
	return got, err
}

// createIfMissing makes a volume with no disk, unless FILE exists, or has been deleted under its server.
func (c serverChoice) createIfMissing(ctx context.Context) (created bool, err error) {
	if _, err := os.Lstat(c.file); !errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if _, status, err := c.connect(ctx); err == nil && status.File == control.Resolve(c.file) {
		return false, nil
	}
	err = volumefile.Create(c.file, volumefile.Sizes{}, false)
	if errors.Is(err, fs.ErrExist) || errors.Is(err, backing.ErrNotEmpty) || errors.Is(err, backing.ErrInUse) {
		return false, nil // another command has just made it
	}
	return err == nil, err
}

// removeIfUnused spares a volume that another process has begun to use.
func removeIfUnused(path string) error {
	v, err := volume.Open(path, volumefile.Options(true))
	if errors.Is(err, backing.ErrInUse) {
		return nil
	} else if err != nil {
		return fmt.Errorf("the new volume is left behind: %w", err)
	}
	if len(v.Names()) == 0 {
		err = os.Remove(path)
	}
	return errors.Join(err, v.Close())
}
