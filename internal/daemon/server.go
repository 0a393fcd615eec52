// Package daemon is a running server: it puts a volume, the NBD server, the
// control socket and the metrics together, and starts and stops them in order.
//
// [New] checks a [Config], and [Server.Run] serves until its context ends. A test
// needs no more. [Prepare] and [Main] add what concerns a whole process, such as
// signals and activated sockets.
//
// A new setting is a field of Config, and a flag in cmd/thinbd/serve_flags.go,
// which makes it a key of the configuration file too. A new control route goes
// in package control, whose comment lists the steps; http.go here only hands
// that package the parts of the server that its routes use.
package daemon

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/logqueue"
	"github.com/thinbd/thinbd/nbd"
)

// drainTimeout bounds how long a shutdown waits for clients to take the
// replies to their last requests.
const drainTimeout = 10 * time.Second

// Server serves one volume.
type Server struct {
	config   Config
	tls      *tls.Config // nil without TLS
	log      zerolog.Logger
	logQueue *logqueue.Writer // counts the lines that log has dropped
}

// Endpoints say where a server that has started can be reached.
type Endpoints struct {
	DiskBytes        int64 // of the default disk; 0 if there is none
	Disks, Snapshots int
	Exports          []string // the names that clients are listed
	NBD              []net.Addr
	Control          net.Addr
	Metrics          net.Addr // nil without Config.Metrics
}

// New checks c and reads the TLS files. It opens no socket and no volume.
func New(c Config) (s *Server, err error) {
	if err := c.validate(); err != nil {
		return nil, err
	}
	s = &Server{config: c}
	if s.log, s.logQueue, err = c.Log.newLogger(); err != nil {
		return nil, err
	}
	if s.tls, err = c.TLS.load(time.Now()); err != nil {
		return nil, err
	}
	return s, nil
}

// Run serves the volume until ctx ends, and returns once all is closed. It calls
// ready when clients can connect, unless the start fails or ctx ends first.
func (s *Server) Run(ctx context.Context, ready func(Endpoints)) (err error) {
	c, log := &s.config, s.log
	defer s.logQueue.Flush()

	// 1. Whatever else can fail comes before the volume is created or opened,
	// so that a failed start leaves it as it was.
	var sockets listeners
	defer sockets.close()
	if err := sockets.open(c); err != nil {
		return err
	}
	if stoppedEarly(ctx, log) {
		return nil
	}
	watch, err := startObservers(c, log)
	if err != nil {
		return err
	}

	// 2. Open the volume, which recovers it after a crash.
	options := c.Volume
	options.Logger, options.OnLeafAccess = log, watch.observe
	if watch.dataAdvisor != nil {
		options.OnDataRead = watch.dataAdvisor.ObserveBlocks
	}
	options.SharedDir = control.SharedDir()
	options.Cancel = ctx.Done()
	vol, err := openOrCreate(c.File, c.Sizes, options)
	if errors.Is(err, context.Canceled) && stoppedEarly(ctx, log) {
		return watch.discard()
	} else if err != nil {
		return errors.Join(err, watch.discard())
	}
	watch.serving.Store(true)
	if why := vol.Stats().Unprotected; why != nil {
		log.Warn().Err(why).Msg(control.UnprotectedNote)
	}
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

	// 3. Serve. NBD stops first and HTTP next, so nothing uses the volume when it closes.
	exports, err := newExports(vol.Volume, c)
	if err != nil {
		return err
	}
	server, err := nbd.NewMultiServer(exports, nbd.Options{ReadOnly: options.ReadOnly, FullWait: c.FullWait, TLS: s.tls, Logger: log})
	if err != nil {
		return err
	}
	stats := vol.Stats()
	at := Endpoints{DiskBytes: stats.Size, Disks: stats.Disks, Snapshots: stats.Snapshots, Exports: exports.Names(), Control: sockets.control[0].Addr()}
	for _, l := range sockets.nbd {
		c.TLS.warnIfExposed(l.Addr(), log)
		at.NBD = append(at.NBD, l.Addr())
	}
	api := s.newAPI(vol, server, watch)
	defer api.StartSampling()()
	for _, l := range sockets.control {
		defer control.Serve(l, api.Handler(), log)()
	}
	for _, l := range sockets.metrics {
		defer control.Serve(l, api.MetricsHandler(), log)()
		at.Metrics = l.Addr()
	}
	ready(at)
	return serveAndDrain(ctx, server, sockets.nbd, log)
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
func serveAndDrain(ctx context.Context, server *nbd.Server, sockets []net.Listener, log zerolog.Logger) error {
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

	notify(systemd.SdNotifyReady, log)

	var err error
	select {
	case <-ctx.Done():
		log.Info().Str("reason", context.Cause(ctx).Error()).Msg("stopping")
	case err = <-failed:
	}
	notify(systemd.SdNotifyStopping, log)

	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTimeout)
	defer cancel()
	if err := server.Shutdown(drain); err != nil {
		log.Warn().Err(err).Msg("dropped the clients that did not finish in time")
	}
	accepting.Wait()
	return err
}
