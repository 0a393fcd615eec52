package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"time"

	"github.com/thinbd/thinbd/internal/base/version"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/holder"
	"github.com/thinbd/thinbd/internal/daemon/listen"
	"github.com/thinbd/thinbd/internal/daemon/metrics"
	"github.com/thinbd/thinbd/nbd"
)

// httpListeners are the sockets that operators and their monitoring connect to.
type httpListeners struct {
	control net.Listener
	unit    net.Listener // a second control socket; nil outside the systemd unit
	metrics net.Listener // nil without --metrics
}

func openHTTPListeners(path string, f *serveFlags) (h httpListeners, err error) {
	if h.control, err = listenForControl(path, f); err != nil {
		return httpListeners{}, err
	}
	if h.unit, err = listenForUnitControl(h.control); err != nil {
		h.close()
		return httpListeners{}, err
	}
	if f.metrics != "" {
		if h.metrics, err = listen.TCP(f.metrics); err != nil {
			h.close()
			return httpListeners{}, fmt.Errorf("cannot listen on %w; choose another address with --metrics", err)
		}
	}
	return h, nil
}

func listenForControl(path string, f *serveFlags) (net.Listener, error) {
	if f.control != "" {
		if control.Resolve(string(f.control)) == control.Resolve(path) {
			return nil, usagef("--control %s is the volume itself", f.control)
		}
		l, err := listen.Unix(string(f.control))
		switch {
		case errors.Is(err, listen.ErrInUse):
			return nil, fmt.Errorf("cannot listen on --control %s: it is already in use by %s; choose another path",
				f.control, socketOwner(string(f.control)))
		case errors.Is(err, fs.ErrNotExist):
			return nil, fmt.Errorf("cannot listen on --control %w; make its folder first", err)
		case err != nil:
			return nil, fmt.Errorf("cannot listen on --control %w", err)
		}
		return l, nil
	}
	l, err := control.Listen(path, f.volume.ReadOnly)
	switch taken, isTaken := errors.AsType[control.TakenError](err); {
	case isTaken && !f.volume.ReadOnly:
		return nil, servedAlready(path, taken.Socket)
	case errors.Is(err, listen.ErrNotSocket):
		return nil, fmt.Errorf("cannot make the control socket %w with --control", err)
	case err != nil:
		return nil, fmt.Errorf("cannot make the control socket: %w; choose a path with --control", err)
	}
	return l, nil
}

// servedAlready explains that another process has the default control socket of
// path. To stop a server whose file has been deleted would lose that volume.
func servedAlready(path, socket string) error {
	const patience = 2 * time.Second // a server that is still recovering does not answer
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	owner := socketOwner(socket)
	if status, err := control.NewClient(socket).Status(ctx); err == nil && status.FileID != control.Identify(path) {
		return fmt.Errorf("%s still serves a file that was named %s, and has since been deleted, renamed or replaced; %s",
			owner, path, control.MisplacedRemedy)
	}
	return fmt.Errorf("%s is in use by %s, which serves it already; `thinbd status %s` shows its clients", path, owner, shellQuote(path))
}

func socketOwner(socket string) string {
	if pid, known := listen.Owner(socket); known {
		return holder.Process(pid).String()
	}
	return "another process"
}

// close may follow the end of serve, which has closed them already.
func (h httpListeners) close() {
	for _, l := range []net.Listener{h.control, h.unit, h.metrics} {
		if l != nil {
			_ = l.Close()
		}
	}
}

// serve answers on the listeners until stop is called.
func (h httpListeners) serve(path string, vol servedVolume, server *nbd.Server, watch *observers, out serverOutput) (stop func()) {
	log := out.log
	sources := metrics.Sources{
		Volume: vol.Stats, NBD: server.Stats, Advice: watch.advisor.Advise, LogDropped: out.logQueue.Dropped, Version: version.Number(),
	}
	if watch.recorder != nil {
		sources.Trace = watch.recorder.Stats
	}
	api := &control.API{
		Volume:  vol,
		NBD:     server.Stats,
		Advisor: watch.advisor,
		Trace:   sources.Trace,
		Metrics: metrics.Handler(sources),
		File:    control.Resolve(path),
		FileID:  vol.fileID,
		Version: version.Number(),
		Started: time.Now(),
		Logger:  log,
	}
	stops := []func(){api.StartSampling(), control.Serve(h.control, api.Handler(), log)}
	if h.unit != nil {
		stops = append(stops, control.Serve(h.unit, api.Handler(), log))
	}
	if h.metrics != nil {
		stops = append(stops, control.Serve(h.metrics, api.MetricsHandler(), log))
	}
	return func() {
		for _, stop := range stops {
			stop()
		}
	}
}

func (h httpListeners) banner() string {
	text := fmt.Sprintf("  Control: %s\n", h.control.Addr())
	if h.metrics != nil {
		text += fmt.Sprintf("  Metrics: http://%s/metrics\n", h.metrics.Addr())
	}
	return text
}
