package main

import (
	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/daemon"
)

func newServeCommand() *cobra.Command {
	var f serveFlags
	cmd := &cobra.Command{
		Use:   "serve [FILE]",
		Short: "Serve a volume's disks and snapshots over NBD",
		Long: `Serve the volume in FILE over NBD, and print how to attach it. Each disk and snapshot is an export
under its name, and the empty name reaches the disk named "default". Snapshots are read-only.

If FILE is missing, --size creates it with that one disk. Nothing that exists is ever formatted,
and a --size or --capacity that differs from the volume's is an error: "thinbd grow" and "thinbd
capacity" change them. After a crash the volume recovers by itself. Without --read-only, a volume
of format 1 is upgraded to format 2, which earlier releases cannot open.

SIGINT, SIGTERM, SIGQUIT and SIGHUP finish the requests in flight, write a checkpoint and exit
with status 0. Under nohup, SIGHUP is ignored.

With --config, FILE and any flag can come from a TOML file. Under socket activation, it serves
the sockets that it is passed, opens no TCP port unless told to, and prints nothing.`,
		Example: `  thinbd serve disk.img --size 1T
  thinbd serve disk.img --unix disk.sock --cache 256M --direct
  thinbd serve pool.img --exports 'vm-*,base@v1'
  thinbd serve --config /etc/thinbd/disk.toml
  nbdinfo -- [ thinbd serve disk.img ]
  thinbd serve disk.img --listen :10809 --tls-cert server-cert.pem --tls-key server-key.pem --tls-ca ca-cert.pem`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 && cmd.Flags().Changed("config") {
				return nil
			}
			return oneFile(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				f.File = args[0]
			}
			file, err := f.loadConfig(cmd.Flags())
			if err != nil {
				return err
			}
			if err := f.checkGiven(cmd.Flags()); err != nil {
				return file.Locate(err)
			}
			f.Log.To, f.Log.Colour = cmd.ErrOrStderr(), wantsColour(cmd.ErrOrStderr())
			return file.Locate(daemon.Main(cmd.Context(), f.Config, cmd.OutOrStdout(), f.banner))
		},
	}
	f.register(cmd.Flags())
	completeFlag(cmd, "log-level", oneOf("trace", "debug", "info", "warn", "error"))
	completeFlag(cmd, "log-format", oneOf("console", "json"))
	return cmd
}
