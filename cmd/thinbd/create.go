package main

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/volume"
)

// minSize is the smallest disk: one block.
const minSize = backing.BlockSize

// sizeFlags are the dimensions of a new volume. Once validated, zero means
// that the flag was not given.
type sizeFlags struct {
	size     diskSize
	capacity int64
}

func (f *sizeFlags) register(flags *pflag.FlagSet) {
	flags.Var(&f.size, "size", "size of the disk that clients see, such as 500G or 1T")
	flags.Var((*bytesize.Flag)(&f.capacity), "capacity",
		"most space to take in FILE (default a device's size, or no cap for a file)")
}

func (f *sizeFlags) validate(flags *pflag.FlagSet) error {
	if flags.Changed("size") && (f.size.bytes < minSize || f.size.bytes > volume.MaxSize) {
		return usagef("--size %s is out of range: a disk is from %s to %s",
			bytesize.Exact(f.size.bytes), bytesize.Format(minSize), bytesize.Format(volume.MaxSize))
	}
	if flags.Changed("capacity") && f.capacity == 0 {
		return usagef("--capacity cannot be 0: leave it out for no cap")
	}
	return nil
}

func newCreateCommand() *cobra.Command {
	var (
		sizes sizeFlags
		force bool
	)
	cmd := &cobra.Command{
		Use:   "create FILE --size SIZE",
		Short: "Make an empty volume in a file or on a block device",
		Long: `Make an empty volume in a file or on a block device.

A file that is not empty, or a device that starts with data, is refused without --force.
One that a program has locked, as a server does, or a mounted device, is always refused.
All of a device, up to --capacity, then belongs to the volume: serving it discards what is unused.
A --size with a fraction, such as 1.1G, is rounded up to whole blocks of 4 KiB.`,
		Example: `  thinbd create disk.img --size 1T
  thinbd create disk.img --size 1T --capacity 100G`,
		Args: oneFile,
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := sizes.validate(cmd.Flags()); err != nil {
				return err
			}
			if sizes.size.bytes == 0 {
				return usagef("--size is missing: give the size of the disk, as in --size 1T")
			}
			if err := createVolume(args[0], sizes, force); err != nil {
				return err
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "Created %s, a disk of %s%s\n", args[0], bytesize.Exact(sizes.size.bytes), sizes.size.note())
			return err
		},
	}
	sizes.register(cmd.Flags())
	cmd.Flags().BoolVar(&force, "force", false, "destroy whatever FILE holds")
	return cmd
}

func createVolume(path string, sizes sizeFlags, force bool) error {
	err := volume.Create(path, volume.CreateOptions{Size: sizes.size.bytes, Capacity: sizes.capacity, Force: force})
	switch {
	case errors.Is(err, backing.ErrNotEmpty):
		return fmt.Errorf("%w; choose another path, or destroy what it holds with `thinbd create --force`", err)
	case errors.Is(err, backing.ErrInUse):
		return inUse(path, err, "choose another path for the new volume")
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w; check the path, or make its folder first", err)
	case errors.Is(err, fs.ErrExist) && isLink(path):
		return fmt.Errorf("%s: %w; %s", path, fs.ErrExist, brokenLinkRemedy)
	case errors.Is(err, syscall.EACCES):
		return fmt.Errorf("%w; run thinbd as a user who may write there, or choose another path", err)
	case errors.Is(err, syscall.ENOSPC):
		return fmt.Errorf("%s: %w; an empty volume takes up to 13 MiB, so free that much on its file system", path, syscall.ENOSPC)
	}
	return err
}
