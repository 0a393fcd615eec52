package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/daemon/holder"
	"github.com/thinbd/thinbd/internal/daemon/listen"
	"github.com/thinbd/thinbd/nbd"
)

// drainTimeout bounds how long a shutdown waits for clients to take the
// replies to their last requests.
const drainTimeout = 10 * time.Second

func newServeCommand() *cobra.Command {
	var f serveFlags
	cmd := &cobra.Command{
		Use:   "serve [FILE]",
		Short: "Serve a volume over NBD",
		Long: `Serve the volume in FILE over NBD, and print how to attach it.

If FILE is missing, --size creates it. Nothing that exists is ever formatted, and a --size or
--capacity that differs from the volume's is an error: "thinbd grow" and "thinbd capacity" change
them. After a crash the volume recovers by itself.

SIGINT, SIGTERM, SIGQUIT and SIGHUP finish the requests in flight, write a checkpoint and exit
with status 0. Under nohup, SIGHUP is ignored.

With --config, FILE and any flag can come from a TOML file. Under socket activation, it serves
the sockets that it is passed, opens no TCP port unless told to, and prints nothing.`,
		Example: `  thinbd serve disk.img --size 1T
  thinbd serve disk.img --unix disk.sock --cache 256M --direct
  thinbd serve --config /etc/thinbd/disk.toml
  nbdinfo -- [ thinbd serve disk.img ]
  thinbd serve disk.img --listen :10809 --tls-cert server-cert.pem --tls-key server-key.pem --tls-ca ca-cert.pem`,
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("config") {
				return optionalFile(cmd, args)
			}
			return oneFile(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				f.file = args[0]
			}
			file, err := f.loadConfig(cmd.Flags())
			if err != nil {
				return err
			}
			return withUnitHint(f.file, file.Locate(runServe(cmd, &f)))
		},
	}
	f.register(cmd.Flags())
	return cmd
}

// runServe readies the process for a server, and runs one until a signal comes.
func runServe(cmd *cobra.Command, f *serveFlags) (err error) {
	if f.inherited, err = listen.Inherited(); err != nil {
		return fmt.Errorf("cannot serve the activated socket %w", err)
	}
	if err := f.resolve(cmd.Flags()); err != nil {
		return err
	}
	out := serverOutput{stdout: cmd.OutOrStdout()}
	if out.log, out.logQueue, err = f.log.newLogger(cmd.ErrOrStderr()); err != nil {
		return err
	}
	if len(f.inherited) > 0 {
		out.stdout = io.Discard // it may belong to a client that started this server
	}
	// A key may come from a pipe, and a caught signal would not end the wait for it.
	tlsConfig, err := f.tls.load(time.Now())
	if err != nil {
		return err
	}
	allowWaitingThreads()
	ctx, stop := catchSignals(cmd.Context())
	defer stop()
	defer out.logQueue.Flush()
	return serve(ctx, f.file, f, tlsConfig, out)
}

// allowWaitingThreads raises GOMAXPROCS, unless the user has set it. A thread
// that waits for a client or the disk keeps its share of that limit until the
// runtime notices, and on a small machine other requests would queue behind it.
func allowWaitingThreads() {
	const least = 32
	if os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) < least {
		runtime.GOMAXPROCS(least)
	}
}

// serve serves the volume at path until ctx ends. Whatever else can fail comes
// before the volume is created or opened, so that a failed start leaves it as
// it was.
func serve(ctx context.Context, path string, f *serveFlags, tlsConfig *tls.Config, out serverOutput) (err error) {
	log := out.log
	sockets, err := openListeners(f)
	if errors.Is(err, listen.ErrInUse) && !f.volume.ReadOnly {
		// The same command may have been run twice, and another address is no remedy for that.
		if processes := holder.Processes(path); len(processes) > 0 {
			return fmt.Errorf("%w; if that is a server, `thinbd status %s` shows its clients", heldBy(path, processes), shellQuote(path))
		}
	}
	if err != nil {
		return err
	}
	defer sockets.close()
	httpSockets, err := openHTTPListeners(path, f)
	if err != nil {
		return err
	}
	defer httpSockets.close()
	if stoppedEarly(ctx, log) {
		return nil
	}

	watch, err := startObservers(path, f, log)
	if err != nil {
		return err
	}

	options := f.volume
	options.Logger, options.OnLeafAccess = log, watch.observe
	vol, err := openOrCreate(path, f.sizes, options)
	if err != nil {
		return errors.Join(err, watch.discard())
	}
	watch.serving.Store(true)
	defer func() {
		err = errors.Join(err, vol.Close())
		watch.close()
		if err == nil {
			log.Info().Msg("stopped")
		}
	}()
	if stoppedEarly(ctx, log) {
		return nil
	}

	server, err := nbd.NewServer(vol.Volume, nbd.Options{
		Name: f.name, ReadOnly: options.ReadOnly, FullWait: f.fullWait, TLS: tlsConfig, Logger: log,
	})
	if err != nil {
		return err
	}
	for _, l := range sockets {
		f.tls.warnIfExposed(l.Addr(), log)
	}
	logIOFlusher(log)
	stopHTTP := httpSockets.serve(path, vol, server, watch, out)
	defer stopHTTP()
	out.printBanner(sockets.banner(path, vol.Stats().Size, f) + httpSockets.banner())
	return serveAndDrain(ctx, server, sockets, log)
}

// stoppedEarly reports whether a signal has come during the start, in which
// case the server must not go on to announce itself.
func stoppedEarly(ctx context.Context, log zerolog.Logger) bool {
	if ctx.Err() == nil {
		return false
	}
	log.Info().Str("reason", context.Cause(ctx).Error()).Msg("stopping before the start is complete")
	return true
}

// serveAndDrain runs server until ctx ends or a listener fails, and then
// finishes the requests in flight.
func serveAndDrain(ctx context.Context, server *nbd.Server, sockets listeners, log zerolog.Logger) error {
	var accepting sync.WaitGroup
	failed := make(chan error, len(sockets))
	for _, l := range sockets {
		log.Info().Stringer("address", l.Addr()).Msg("listening")
		accepting.Go(func() {
			if err := server.Serve(l); err != nil {
				failed <- fmt.Errorf("serving on %s: %w", l.Addr(), err)
			}
		})
	}

	notify(daemon.SdNotifyReady, log)

	var err error
	select {
	case <-ctx.Done():
		log.Info().Str("reason", context.Cause(ctx).Error()).Msg("stopping")
	case err = <-failed:
	}
	notify(daemon.SdNotifyStopping, log)

	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTimeout)
	defer cancel()
	if err := server.Shutdown(drain); err != nil {
		log.Warn().Err(err).Msg("dropped the clients that did not finish in time")
	}
	accepting.Wait()
	return err
}
