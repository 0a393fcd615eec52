package nbd

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

var errStopping = errors.New("the server is ending the connection")

// socket is a client's connection with its deadlines. In transmission it has
// none, since a paused client may be holding a mounted file system. After
// stop it waits no longer for a new request, and only for a grace otherwise.
type socket struct {
	net.Conn // the network itself, beneath any TLS

	secure *secureStream // nil without TLS

	// beforeWait, if set, is called before each read from the network.
	beforeWait func()

	mu       sync.Mutex // orders changes to stopping and to the deadlines
	stopping atomic.Bool
	stopped  chan struct{} // closed when stopping is set
	closed   atomic.Bool
	deaf     atomic.Bool // a send has failed, so no reply will arrive

	// How much grace has been used, by the reader and by the sender.
	receiveWait, sendWait time.Duration
}

func newSocket(nc net.Conn) *socket { return &socket{Conn: nc, stopped: make(chan struct{})} }

// Read and Write go through TLS once it has started.
func (s *socket) Read(p []byte) (int, error) {
	if s.secure != nil {
		return s.secure.conn.Read(p)
	}
	return s.readNetwork(p)
}

func (s *socket) Write(p []byte) (int, error) {
	if s.secure != nil {
		return s.secure.conn.Write(p)
	}
	return s.Conn.Write(p)
}

func (s *socket) readNetwork(p []byte) (int, error) {
	if s.beforeWait != nil {
		s.beforeWait()
	}
	return s.Conn.Read(p)
}

// Setting a deadline fails only on a closed connection, which the next read
// or write reports, so the methods below ignore that error.

func (s *socket) stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.stopping.Swap(true) {
		close(s.stopped)
		_ = s.SetReadDeadline(time.Now())
		_ = s.SetWriteDeadline(time.Now().Add(shutdownGrace))
	}
}

// limit sets both deadlines, unless stop has.
func (s *socket) limit(deadline time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.stopping.Load() {
		_ = s.SetDeadline(deadline)
	}
}

func (s *socket) close() {
	s.closed.Store(true)
	_ = s.Close() // it may be closed already, and holds nothing unsent
}

// hungUp reports whether the connection is known to have ended, even if input
// is left unread.
func (s *socket) hungUp() bool {
	raw, ok := s.Conn.(*rawConn)
	return s.closed.Load() || ok && raw.ready(unix.POLLRDHUP)
}

// plain returns the socket itself, if requests are read straight from one.
func (s *socket) plain() (*rawConn, bool) {
	raw, ok := s.Conn.(*rawConn)
	return raw, ok && s.secure == nil
}

func (s *socket) interrupted(err error) bool {
	return errors.Is(err, os.ErrDeadlineExceeded) && s.stopping.Load()
}

// await reads between requests, where stop ends the connection at once.
func (s *socket) await(p []byte) (int, error) {
	if s.stopping.Load() {
		return 0, errStopping
	}
	n, err := s.Read(p)
	if s.interrupted(err) {
		err = errStopping
	}
	return n, err
}

// receive fills p with a part of a request that has begun.
func (s *socket) receive(p []byte) error {
	if !s.stopping.Load() {
		n, err := io.ReadFull(s, p)
		if !s.interrupted(err) {
			return err
		}
		p = p[n:]
	}
	// Sending has a grace of its own, and must not use up this one.
	flush := s.beforeWait
	if flush != nil {
		flush()
	}
	s.beforeWait = nil
	defer func() { s.beforeWait = flush }()

	start := time.Now()
	s.mu.Lock()
	_ = s.SetReadDeadline(start.Add(shutdownGrace - s.receiveWait))
	s.mu.Unlock()
	_, err := io.ReadFull(s, p)
	s.receiveWait += time.Since(start)
	return err
}

// send writes and consumes v. The grace counts only time spent here, so a
// slow backend does not cost the client its replies.
func (s *socket) send(v *net.Buffers) error {
	if s.stopping.Load() {
		start := time.Now()
		s.mu.Lock()
		_ = s.SetWriteDeadline(start.Add(shutdownGrace - s.sendWait))
		s.mu.Unlock()
		defer func() { s.sendWait += time.Since(start) }()
	}
	var err error
	if s.secure != nil {
		err = s.secure.send(v)
	} else if raw, ok := s.Conn.(*rawConn); ok {
		err = raw.writeBuffers(v)
	} else {
		_, err = v.WriteTo(s.Conn)
	}
	if err != nil {
		s.deaf.Store(true)
	}
	return err
}

// linger discards input for a moment. Closing a socket with unread input
// resets the connection, which can destroy replies still on their way.
func (s *socket) linger() {
	s.endTLS()
	if half, ok := s.Conn.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		s.mu.Lock()
		_ = s.SetReadDeadline(time.Now().Add(lingerTime))
		s.mu.Unlock()
		_, _ = io.Copy(io.Discard, s.Conn) // ends with the client's close or the deadline
	}
}
