package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/control"
)

// firstPoll is short, since most resizes are over in moments. Later polls slow down to progressPoll.
const firstPoll = 5 * time.Millisecond

func newResizeCommand() *cobra.Command {
	var (
		server       serverChoice
		noWait, data bool
	)
	cmd := &cobra.Command{
		Use:   "resize SIZE [FILE]",
		Short: "Grow or shrink a running server's cache",
		Long: `Grow or shrink a running server's cache in place, while clients go on using their disks.

SIZE is from 256K to the server's --cache-max, and lasts until the server stops. The resize goes
on if this command is interrupted. If another resize replaces it, the exit status is 1.
FILE may also come before SIZE.

With --data it resizes the data cache, up to --data-cache-max. The server must have been started
with --data-cache.

` + findingHelp,
		Example: `  thinbd cache resize 256M
  thinbd cache resize 1G disk.img --no-wait
  thinbd cache resize 4G disk.img --data`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("SIZE is missing: give the cache's new size, such as 256M")
			}
			return server.takeFile(cmd, sizeFirst(args)[1:])
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			args = sizeFirst(args)
			size, err := bytesize.Parse(args[0])
			if err != nil {
				return usagef("SIZE %q: %w", args[0], err)
			}
			return resizeCache(cmd, server, chosenCache(data), size, !noWait)
		},
	}
	server.register(cmd.Flags())
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "return as soon as the server has accepted the size")
	cmd.Flags().BoolVar(&data, "data", false, "resize the data cache, not the map's")
	return cmd
}

// sizeFirst lets FILE come before SIZE, where the other commands have it.
func sizeFirst(args []string) []string {
	if len(args) != 2 {
		return args
	}
	_, first := bytesize.Parse(args[0])
	if _, second := bytesize.Parse(args[1]); first != nil && second == nil {
		return []string{args[1], args[0]}
	}
	return args
}

func resizeCache(cmd *cobra.Command, server serverChoice, kind cacheKind, size int64, wait bool) error {
	client, before, err := server.connect(cmd.Context())
	if err != nil {
		return err
	}
	accepted, err := kind.resize(client, cmd.Context(), size)
	if err != nil {
		return err
	}
	target := size - size%backing.BlockSize
	verb, change := "Resizing", fmt.Sprintf("from %s to %s", bytesize.Format(kind.in(before).SizeBytes), bytesize.Format(target))
	if wait {
		draw, erase := resizeBar(cmd.ErrOrStderr(), verb+" "+change)
		err := awaitResize(cmd.Context(), client.Status, kind, kind.in(accepted), target, draw)
		erase()
		if err != nil {
			return err
		}
		verb = "Resized"
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s the %s %s\n", verb, kind.name, change)
	return err
}

// awaitResize polls until the cache, last seen as c, has settled at target.
func awaitResize(ctx context.Context, poll func(context.Context) (control.Status, error),
	kind cacheKind, c control.Cache, target int64, draw func(control.Cache),
) error {
	for pause := firstPoll; ; pause = min(2*pause, progressPoll) {
		switch {
		case c.TargetBytes != target:
			return fmt.Errorf("another resize, to %s, replaced this one to %s", bytesize.Exact(c.TargetBytes), bytesize.Exact(target))
		case c.ResizeError != "":
			return fmt.Errorf("the resize got no further than %s: %s", bytesize.Format(c.SizeBytes), c.ResizeError)
		case !c.Resizing && c.SizeBytes == target:
			return nil
		case !c.Resizing:
			return fmt.Errorf("the resize stopped at %s", bytesize.Format(c.SizeBytes))
		}
		draw(c)
		time.Sleep(pause)
		status, err := poll(ctx)
		if err != nil {
			return fmt.Errorf("lost the server during the resize: %w", err)
		}
		c = kind.in(status)
	}
}

// resizeProgress returns the bytes that a resize has moved, and has to in all.
func resizeProgress(c control.Cache) (done, total int64) {
	done, total = c.SizeBytes-c.FromBytes, c.TargetBytes-c.FromBytes
	if total < 0 {
		done, total = -done, -total
	}
	return min(max(done, 0), total), total
}

// resizeBar returns functions that draw and erase a progress bar, if w is a
// terminal.
func resizeBar(w io.Writer, title string) (draw func(control.Cache), erase func()) {
	if !isTerminal(w) {
		return func(control.Cache) {}, func() {}
	}
	bar := progressbar.NewOptions(100, progressbar.OptionSetWriter(w), progressbar.OptionSetDescription(title),
		progressbar.OptionSetWidth(meterWidth), progressbar.OptionSetTheme(progressbar.ThemeASCII),
		progressbar.OptionSetRenderBlankState(true))
	draw = func(c control.Cache) {
		done, total := resizeProgress(c)
		_ = bar.Set64(100 * done / max(total, 1)) // a broken terminal does not stop the resize
	}
	return draw, func() { fmt.Fprint(w, eraseLine) }
}
