package nbd

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/rs/zerolog"
)

// Options configures a [Server]. The zero value serves writable exports
// without TLS, and has no log.
type Options struct {
	// Name is that of [NewServer]'s export. The empty name and "default" always
	// reach that export too. [NewMultiServer] takes no name.
	Name string

	// ReadOnly refuses every change with EPERM. No backend is then ever
	// written to or synced.
	ReadOnly bool

	// TLS, if set, is required of every client. Its ClientAuth and ClientCAs
	// decide whether clients need certificates.
	TLS *tls.Config

	// FullWait is how long a change that the backend refuses for lack of space
	// is tried again, before the client gets ENOSPC. Other requests are served
	// meanwhile. Waiting writes take up to 256 MiB of memory, for all exports together.
	FullWait time.Duration

	// Logger is told of connections and, at a limited rate, of the cause of
	// each error that a client gets.
	Logger zerolog.Logger
}

func (o Options) validate() error {
	switch {
	case len(o.Name) > maxStringSize:
		return fmt.Errorf("export name is %d bytes long; the limit is %d", len(o.Name), maxStringSize)
	case !utf8.ValidString(o.Name) || strings.ContainsRune(o.Name, 0):
		return fmt.Errorf("export name %q must be UTF-8 without NUL", o.Name)
	case o.FullWait < 0:
		return fmt.Errorf("the wait for space, %s, is negative", o.FullWait)
	case o.TLS != nil && len(o.TLS.Certificates) == 0 && o.TLS.GetCertificate == nil && o.TLS.GetConfigForClient == nil:
		return errors.New("the TLS configuration has no certificate")
	}
	return nil
}

// Server exports one [Backend], or a set of [Exports], to NBD clients.
type Server struct {
	exports     Exports
	readOnly    bool
	tls         *tls.Config // nil without TLS
	pool        pool
	room        waitingRoom
	workerSlots chan struct{} // holds a token for each worker in the backend

	// The throttles are separate so that a noisy client cannot hide a
	// failing disk.
	log                                         zerolog.Logger
	backendLog, clientLog, sessionLog, spaceLog *throttle

	mu        sync.Mutex // guards the fields below and the closing of stopping
	listeners map[*net.Listener]struct{}
	conns     map[*conn]struct{}
	accepted  uint64
	departed  tally // of the connections that have ended

	stopping chan struct{}
	running  sync.WaitGroup // the connections
}

// NewServer returns a server for b. The caller still owns b, and may close it
// once [Server.Shutdown] has returned.
func NewServer(b Backend, opts Options) (*Server, error) {
	if b == nil {
		return nil, errors.New("an NBD server needs a backend")
	}
	return newServer(soleExport{Name: opts.Name, Backend: b}, opts)
}

// NewMultiServer returns a server for a set of exports. Once [Server.Shutdown]
// has returned, it has closed every export that it opened.
func NewMultiServer(exports Exports, opts Options) (*Server, error) {
	switch {
	case exports == nil:
		return nil, errors.New("an NBD server needs a set of exports")
	case opts.Name != "":
		return nil, errors.New("a set of exports has its own names, so Options.Name must be empty")
	}
	return newServer(exports, opts)
}

func newServer(exports Exports, opts Options) (*Server, error) {
	if err := opts.validate(); err != nil {
		return nil, err
	}
	return &Server{
		exports:     exports,
		readOnly:    opts.ReadOnly,
		tls:         opts.TLS.Clone(),
		pool:        pool{size: poolSize},
		room:        waitingRoom{limit: opts.FullWait, payloads: pool{size: waitingSize}, lines: make(map[string]*line)},
		workerSlots: make(chan struct{}, maxWorkers),
		log:         opts.Logger,
		backendLog:  newThrottle(),
		clientLog:   newThrottle(),
		sessionLog:  newThrottle(),
		spaceLog:    newThrottle(),
		listeners:   make(map[*net.Listener]struct{}),
		conns:       make(map[*conn]struct{}),
		stopping:    make(chan struct{}),
	}, nil
}

// Serve accepts clients from l, and closes l before it returns. It may run
// for several listeners at once. It waits out a shortage of file descriptors
// or memory, and returns nil once [Server.Shutdown] has been called.
func (s *Server) Serve(l net.Listener) error {
	defer l.Close()
	s.mu.Lock()
	s.listeners[&l] = struct{}{}
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		delete(s.listeners, &l)
		s.mu.Unlock()
	}()

	delay := minAcceptDelay
	for !s.isStopping() {
		nc, err := l.Accept()
		switch {
		case err == nil:
			s.open(nc)
			delay = minAcceptDelay
		case s.isStopping():
		case transient(err):
			s.clientLog.event(&s.log, zerolog.ErrorLevel).Err(err).Msg("cannot accept a client; retrying")
			select {
			case <-time.After(delay):
			case <-s.stopping:
			}
			delay = min(2*delay, maxAcceptDelay)
		default:
			return fmt.Errorf("accept NBD clients: %w", err)
		}
	}
	return nil
}

// transient reports whether a listener is still good after this error. Besides
// shortages, accept(2) passes on network errors of the new connection.
func transient(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	switch errno {
	case syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM,
		syscall.ECONNABORTED, syscall.ECONNRESET, syscall.EPROTO, syscall.ETIMEDOUT,
		syscall.ENETDOWN, syscall.ENETUNREACH, syscall.EHOSTDOWN, syscall.EHOSTUNREACH:
		return true
	}
	return false
}

func (s *Server) isStopping() bool {
	select {
	case <-s.stopping:
		return true
	default:
		return false
	}
}

// open starts serving nc, or closes it.
func (s *Server) open(nc net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.accepted++
	c := newConn(s, nc, s.accepted)
	if s.isStopping() {
		c.sock.close()
		return
	}
	if len(s.conns) >= maxConnections {
		s.clientLog.event(&c.log, zerolog.WarnLevel).Int("limit", maxConnections).Msg("client refused: too many connections")
		c.sock.close()
		return
	}
	s.conns[c] = struct{}{}
	s.running.Go(func() {
		c.serve()
		s.mu.Lock()
		delete(s.conns, c)
		s.departed.add(&c.tally)
		s.mu.Unlock()
		c.sock.close()
	})
}

// Shutdown closes the listeners, answers the requests that the server has
// begun to receive, and closes the connections. Stalled clients delay it by
// about two seconds at most. A write whose payload does not arrive in that
// time, or that waits for space, gets no reply. It does not sync the backend.
//
// If ctx ends first, Shutdown closes the connections at once and returns
// ctx's error. It waits for the backend even then: when Shutdown returns, no
// backend call is running or will start.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	if !s.isStopping() {
		close(s.stopping)
	}
	for l := range s.listeners {
		_ = (*l).Close() // it may be closed already
	}
	for c := range s.conns {
		c.sock.stop()
	}
	s.mu.Unlock()

	cancel := context.AfterFunc(ctx, s.closeConns)
	s.running.Wait()
	if !cancel() {
		return ctx.Err()
	}
	return nil
}

func (s *Server) closeConns() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		c.sock.close()
	}
}
