package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/control"
)

// The limits of a capacity, in bytes.
const (
	leastCapacity = 1 << 20
	mostCapacity  = 256 << 40
)

func newCapacityCommand() *cobra.Command {
	var server serverChoice
	cmd := &cobra.Command{
		Use:   "capacity FILE SIZE|none",
		Short: "Raise, lower or remove the limit on a volume's space",
		Long: `Set the capacity of the volume in FILE, which is the most space that it may take. The volume
may be in use by a server.

SIZE is rounded down to blocks of 4 KiB, and cannot be less than what is used. With none, a file
may take all that its host has, and a block device all of its present size, so that is how to
use a device that has grown. A crash leaves the old capacity or the new one.

A server does not start if its --capacity flag, or the capacity key in its --config file,
differs from the volume's capacity. Change or remove that too.`,
		Example: `  thinbd capacity disk.img 200G
  thinbd capacity /dev/vg0/disk none`,
		Args:              fileAndSize("give the new capacity, such as 200G, or none; `thinbd info` shows the present one"),
		ValidArgsFunction: server.completeFileAnd(),
		RunE: func(cmd *cobra.Command, args []string) error {
			capacity, err := parseCapacity(args[1])
			if err != nil {
				return usagef("SIZE %q: %w", args[1], err)
			}
			server.file = args[0]
			from, to, err := setCapacity(cmd.Context(), server, capacity)
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), capacityOutcome(server.file, capacity, from, to))
			}
			return err
		},
	}
	server.register(cmd.Flags())
	return cmd
}

// parseCapacity returns 0 for none.
func parseCapacity(text string) (int64, error) {
	if strings.EqualFold(text, "none") {
		return 0, nil
	}
	size, err := bytesize.Parse(text)
	if err != nil {
		return 0, err
	}
	if err := checkCapacity(size); err != nil {
		return 0, fmt.Errorf("a capacity %w; for no limit, give none", err)
	}
	return size - size%backing.BlockSize, nil
}

// checkCapacity returns the end of a sentence about a capacity that no volume can have.
func checkCapacity(size int64) error {
	switch {
	case size == 0:
		return errors.New("cannot be 0")
	case size < leastCapacity:
		return errors.New("cannot be below the minimum of 1 MiB")
	case size > mostCapacity:
		return errors.New("cannot be above the limit of 256 TiB")
	}
	return nil
}

// setCapacity returns what the capacity was, and what it has become.
func setCapacity(ctx context.Context, server serverChoice, capacity int64) (from, to int64, err error) {
	server.lenient = true // as scripts have been able to rely on
	err = server.reach(ctx, func(t control.Target) error {
		info, err := t.Info(ctx)
		if err != nil {
			return err
		}
		if capacity != 0 && capacity < info.UsedBytes {
			return fmt.Errorf("%s is less than the %s that it uses; give at least that, since trims and deletes can free only its %s of data",
				bytesize.Exact(capacity), bytesize.Exact(info.UsedBytes), bytesize.Format(info.DataBytes))
		}
		from = info.CapacityBytes
		to, err = t.SetCapacity(ctx, capacity)
		return err
	})
	return from, to, err
}

func capacityOutcome(path string, asked, from, to int64) string {
	describe := func(capacity int64) string {
		if capacity == 0 {
			return "none"
		}
		return bytesize.Exact(capacity)
	}
	now := describe(to)
	if asked == 0 && to != 0 {
		now += ", all of the device"
	}
	if from == to {
		return fmt.Sprintf("The capacity of %s is %s", path, now)
	}
	return fmt.Sprintf("Changed the capacity of %s from %s to %s\n"+
		"If its server has a --capacity flag or a capacity key, change or remove that, or it will not start again.",
		path, describe(from), now)
}
