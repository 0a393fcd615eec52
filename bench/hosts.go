package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
)

var flushedJobs = []job{{name: "fsync-write"}, {name: "append-fsync"}, {name: "fsync-write-8"}}

var hosts = []struct {
	name string
	mkfs []string // none for the device itself
}{
	{"ext4 with a journal", []string{"mkfs.ext4", "-q", "-T", "largefile4", "-J", "size=128", "-E", "lazy_itable_init=0,lazy_journal_init=0"}},
	{"XFS", []string{"mkfs.xfs", "-q"}},
	{"A block device", nil},
}

func hostsCommand(r *rig) *cobra.Command {
	c := &comparison{rig: r}
	cmd := &cobra.Command{
		Use:   "hosts",
		Short: "Compare the flushed jobs on ext4 with a journal, XFS and a block device",
		Long: `Run fsync-write, append-fsync and fsync-write-8 with each server's disk on a fresh loop device: in a file on
ext4, in a file on XFS, and on the device itself. It needs root.

Each loop device has a sparse file under --dir, so every flush also pays for that file's own.`,
		Args: cobra.NoArgs,
		RunE: r.run(func(ctx context.Context) error {
			if err := c.chooseProducts(); err != nil {
				return err
			}
			for _, host := range hosts {
				c.samples = make(map[cell][]sample)
				err := c.inTurns(len(c.products), func(round, i int) error {
					return r.withHost(ctx, host.mkfs, func(disk string) error {
						if err := r.createDisk(ctx, c.products[i], disk); err != nil {
							return err
						}
						return r.withServer(ctx, c.products[i], disk, c.direct, func(s *server) error { return c.runJobs(ctx, s, flushedJobs, round) })
					})
				})
				if err != nil {
					return fmt.Errorf("%s: %w", host.name, err)
				}
				c.rates(host.name+", IOPS", flushedJobs).print()
			}
			return nil
		}),
	}
	c.addFlags(cmd.Flags())
	return cmd
}

// withHost calls use with the path for a disk: a new loop device, or a file on what mkfs makes of one.
func (r *rig) withHost(ctx context.Context, mkfs []string, use func(disk string) error) (err error) {
	image, mount := filepath.Join(r.disks, "host.img"), filepath.Join(r.disks, "host")
	size := diskSize
	if mkfs != nil {
		size = 8 * gib
	}
	if _, err := output(command(ctx, "truncate", "--size", fmt.Sprint(size), image)); err != nil {
		return err
	}
	defer os.Remove(image)
	undo := func(name string, args ...string) {
		_, undoErr := output(command(context.WithoutCancel(ctx), name, args...))
		err = errors.Join(err, undoErr)
	}
	name, err := output(command(ctx, "losetup", "--find", "--show", "--direct-io=on", image))
	if err != nil {
		return err
	}
	device := strings.TrimSpace(string(name))
	defer undo("losetup", "--detach", device)
	if mkfs == nil {
		return use(device)
	}
	if _, err := output(command(ctx, mkfs[0], append(mkfs[1:len(mkfs):len(mkfs)], device)...)); err != nil {
		return err
	}
	if _, err := output(command(ctx, "mount", "-o", "X-mount.mkdir", device, mount)); err != nil {
		return err
	}
	defer undo("umount", mount)
	return use(filepath.Join(mount, "disk.img"))
}
