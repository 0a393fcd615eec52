package control

import (
	"context"
	"errors"
	stdlog "log"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
)

// Limits on the clients of each listener. docs/control.md lists them.
const (
	maxConnections = 128
	maxHeaderBytes = 16 << 10
	readTimeout    = 10 * time.Second
	writeTimeout   = 30 * time.Second // pprof adds the length of a profile, and answer that of its work
	idleTimeout    = 2 * time.Minute
	stopTimeout    = time.Second
)

// Serve serves HTTP on l in the background, until stop is called, which
// closes l. If l fails, that is logged: it is no reason to take a disk away
// from its clients. Stop ends the context of each request, so that one which
// waits for a long delete does not hold it up.
func Serve(l net.Listener, handler http.Handler, log zerolog.Logger) (stop func()) {
	log = log.With().Stringer("address", l.Addr()).Logger()
	requests, endRequests := context.WithCancel(context.Background())
	server := &http.Server{
		BaseContext:    func(net.Listener) context.Context { return requests },
		Handler:        handler,
		MaxHeaderBytes: maxHeaderBytes,
		ReadTimeout:    readTimeout,
		WriteTimeout:   writeTimeout,
		IdleTimeout:    idleTimeout,
		ConnState:      limitConnections(),
		ErrorLog:       stdlog.New(warnings{log}, "", 0),
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
			log.Error().Err(err).Msg("stopped serving HTTP")
		}
	}()
	return func() {
		endRequests()
		ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
		defer cancel()
		if server.Shutdown(ctx) != nil {
			_ = server.Close() // only closing the listener can fail, and that is done
		}
		<-done
	}
}

// limitConnections keeps HTTP clients from using up the file descriptors that
// NBD clients need.
func limitConnections() func(net.Conn, http.ConnState) {
	var open atomic.Int64
	return func(c net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			if open.Add(1) > maxConnections {
				_ = c.Close()
			}
		case http.StateClosed:
			open.Add(-1)
		}
	}
}

// warnings puts the complaints of net/http in the log's own format.
type warnings struct{ log zerolog.Logger }

func (w warnings) Write(line []byte) (int, error) {
	w.log.Warn().Msg(strings.TrimSpace(string(line)))
	return len(line), nil
}
