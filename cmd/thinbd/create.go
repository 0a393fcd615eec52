package main

import (
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/setting"
	"github.com/thinbd/thinbd/internal/daemon/shell"
	"github.com/thinbd/thinbd/internal/daemon/volumefile"
	"github.com/thinbd/thinbd/volume"
)

func newCreateCommand() *cobra.Command {
	var (
		sizes volumefile.Sizes
		force bool
	)
	cmd := &cobra.Command{
		Use:   "create FILE [--size SIZE]",
		Short: "Make an empty volume in a file or on a block device",
		Long: `Make an empty volume in a file or on a block device. With --size it has one disk, named "default".
Without, it has none until "thinbd add" makes one.

A file that is not empty, or a device that starts with data, is refused without --force.
One that a program has locked, as a server does, or a mounted device, is always refused.
So is a volume that another host is writing to.
All of a device, up to --capacity, then belongs to the volume: serving it discards what is unused.
A --size with a fraction, such as 1.1G, is rounded up to whole blocks of 4 KiB.`,
		Example: `  thinbd create disk.img --size 1T
  thinbd create disk.img --size 1T --capacity 100G
  thinbd create pool.img`,
		Args: oneFile,
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := checkSizes(cmd.Flags(), sizes); err != nil {
				return err
			}
			if err := volumefile.Create(args[0], sizes, force); err != nil {
				return err
			}
			what := "a disk of " + bytesize.Exact(sizes.Disk.Bytes) + sizes.Disk.Note()
			if sizes.Disk.Bytes == 0 {
				what = "a volume with no disk; " + addHint(args[0])
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "Created %s, %s\n", args[0], what)
			return err
		},
	}
	registerSizes(cmd.Flags(), &sizes)
	cmd.Flags().BoolVar(&force, "force", false, "destroy whatever FILE holds")
	return cmd
}

func addHint(file string) string {
	return fmt.Sprintf("`thinbd add %s DISK --size SIZE` makes one", shell.Quote(file))
}

func registerSizes(flags *pflag.FlagSet, sizes *volumefile.Sizes) {
	flags.Var(&sizes.Disk, "size", `size of the disk named "default", such as 500G or 1T`)
	flags.Var((*bytesize.Flag)(&sizes.Capacity), "capacity",
		"most space that the volume may take (default a device's size, or no limit for a file)")
}

// checkSizes leaves zero to mean that a flag was not given.
func checkSizes(flags *pflag.FlagSet, sizes volumefile.Sizes) error {
	if size := sizes.Disk.Bytes; flags.Changed("size") && (size < backing.BlockSize || size > volume.MaxSize) {
		return setting.Invalid(fmt.Errorf("--size %s is out of range: a disk is from %s to %s",
			bytesize.Exact(size), bytesize.Format(backing.BlockSize), bytesize.Format(volume.MaxSize)), "size")
	}
	if err := checkCapacity(sizes.Capacity); flags.Changed("capacity") && err != nil {
		return setting.Invalid(fmt.Errorf("--capacity %w; for no limit, leave it out", err), "capacity")
	}
	return nil
}
