package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/attach"
	"github.com/thinbd/thinbd/internal/attach/dial"
)

const (
	defaultAttachTimeout = 5 * time.Minute
	maxAttachTimeout     = 30 * 24 * time.Hour
)

type attachFlags struct {
	server     serverChoice
	device     string
	readOnly   bool
	timeout    durationFlag
	foreground bool
	tls        dial.TLS
}

func newAttachCommand() *cobra.Command {
	f := attachFlags{timeout: durationFlag(defaultAttachTimeout)}
	cmd := &cobra.Command{
		Use:        "attach FILE|URI [NAME]",
		SuggestFor: []string{"mount", "connect"},
		Short:      "Attach a disk as a block device that outlasts restarts of its server",
		Long: `Attach a disk or snapshot as a Linux nbd device, and print the device's path. This needs root.
FILE is a volume that is being served on this machine. A URI starts with nbd://, nbd+unix://, or
for TLS, nbds:// or nbds+unix://. Without NAME, the server's default disk is attached.

A process called the keeper stays in the background. While the server restarts, I/O waits, and the
keeper connects again if the disk is the same and has lost no write. Otherwise, or after --timeout,
it fails the device's I/O, and says why in the kernel's log. A server that is not thinbd is never
connected to again.

A disk that has a writable device on this machine is refused another. But if its keeper has died, run
the same command again: it adopts the device, even a mounted one.`,
		Example: `  thinbd attach disk.img
  mount "$(thinbd attach pool.img db)" /mnt
  thinbd attach nbds://server/db --tls-certificates pki --device /dev/nbd3`,
		Args: func(_ *cobra.Command, args []string) error {
			switch {
			case len(args) == 0 || args[0] == "":
				return errors.New("FILE or URI is missing: name a volume that is being served, or give a URI such as nbd://HOST/NAME")
			case len(args) > 1 && strings.HasPrefix(args[len(args)-1], "/dev/"):
				return fmt.Errorf("%q is not a disk's name: choose the device with --device %[1]s", args[len(args)-1])
			case len(args) > 2:
				return fmt.Errorf("unexpected argument %q after NAME", args[2])
			case len(args) == 2 && args[1] == "": // an unset shell variable must not attach the default disk
				return errors.New("NAME is empty: name a disk, or leave it out for the default one")
			}
			return nil
		},
		ValidArgsFunction: f.server.completeFileAnd(offerNames),
		RunE:              f.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&f.device, "device", "", "the `DEVICE` to use, such as /dev/nbd3 (default: the first free one)")
	flags.BoolVar(&f.readOnly, "read-only", false, "make the device read-only")
	flags.Var(&f.timeout, "timeout", "how long I/O waits for the server before it fails")
	flags.BoolVar(&f.foreground, "foreground", false, "be the keeper, as under systemd; SIGTERM detaches the device unless it is in use")
	flags.StringVar(&f.tls.Certificates, "tls-certificates", "", "use TLS, with ca-cert.pem and any client-cert.pem and client-key.pem in `DIR`")
	flags.StringVar(&f.tls.Hostname, "tls-hostname", "", "use TLS, and expect this `NAME` on the server's certificate")
	f.server.register(flags)
	return cmd
}

func (f *attachFlags) run(cmd *cobra.Command, args []string) error {
	options := attach.Options{ReadOnly: f.readOnly, Timeout: time.Duration(f.timeout)}
	if options.Timeout < time.Second || options.Timeout > maxAttachTimeout {
		return usagef("--timeout %v is out of range: give from 1s to %.0fh", options.Timeout, maxAttachTimeout.Hours())
	}
	if cmd.Flags().Changed("device") {
		device, err := attach.ParseDevice(f.device)
		if err != nil {
			return usagef("--device %q: %w", f.device, err)
		}
		options.Device = &device
	}
	if roleOfProcess() == roleSentry && options.Device != nil {
		return runSentry(*options.Device, options.Timeout)
	}
	if err := f.locate(&options, args); err != nil {
		return err
	}
	if !f.foreground && roleOfProcess() != roleKeeper {
		return startKeeper(cmd)
	}
	return f.keep(cmd, args[0], options)
}

// keep attaches the device, and stays with it.
func (f *attachFlags) keep(cmd *cobra.Command, source string, options attach.Options) error {
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, os.Interrupt)
	defer stop()
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE) // a device outlasts the terminal
	// The sentry inherits this. It takes a privilege that a container may lack.
	_ = os.WriteFile("/proc/self/oom_score_adj", []byte("-1000"), 0)
	log := &keeperLog{stderr: cmd.ErrOrStderr()}
	options.Log = log.say

	keeper, err := attach.Attach(ctx, options)
	switch {
	case errors.Is(err, dial.ErrTLSRequired):
		return fmt.Errorf("%s: %w; give the folder of your certificates with --tls-certificates", source, err)
	case errors.Is(err, dial.ErrNoExport):
		return fmt.Errorf("%s: %w; `thinbd list` shows a volume's disks", source, err)
	case errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%s: %w; check the address, or start the server", source, err)
	case err != nil:
		return fmt.Errorf("%s: %w", source, err)
	}
	defer keeper.Close()
	_ = os.Chdir("/") // so as to keep no file system busy; every path is absolute by now
	if err := keeper.PostSentry(sentryCommand(keeper.Device(), options.Timeout)); err != nil {
		log.say(fmt.Sprintf("%s: its I/O can hang if this process is killed, since no sentry could be started: %v", keeper.Device(), err))
	}

	err = keeper.Run(ctx, func() {
		fmt.Fprintln(cmd.OutOrStdout(), keeper.Device())
		if !f.foreground {
			log.leaveTerminal()
		} else if _, err := systemd.SdNotify(false, systemd.SdNotifyReady); err != nil {
			log.say(fmt.Sprintf("cannot notify the service manager: %v", err))
		}
	})
	if err != nil && !f.foreground {
		logToSystem(err.Error())
	}
	return err
}
