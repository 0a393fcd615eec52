package nbd

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"
)

// recordSize is the most that a TLS record carries.
const recordSize = 16 << 10

var errTLSRequired = errors.New("this server requires TLS")

// startTLS answers STARTTLS. There is nothing to forget: no other option is
// accepted before it, and no input is buffered.
func (h *handshake) startTLS(data []byte) error {
	switch {
	case len(data) > 0:
		h.reject(optStartTLS, repErrInvalid, errors.New("STARTTLS takes no data"))
		return nil
	case h.sock.secure != nil:
		h.reject(optStartTLS, repErrInvalid, errors.New("TLS has started already"))
		return nil
	}
	h.reply(optStartTLS, repAck, nil)
	if err := h.sendAnswer(); err != nil {
		return err
	}
	conn := tls.Server(transport{h.sock.Conn, h.sock}, h.srv.tls)
	if err := conn.Handshake(); err != nil {
		return fmt.Errorf("TLS: %w", err)
	}
	h.sock.secure = &secureStream{conn: conn, out: bufio.NewWriterSize(conn, recordSize)}
	return nil
}

// transport is the network as crypto/tls sees it.
type transport struct {
	net.Conn
	sock *socket
}

// Read runs the socket's beforeWait here, beneath TLS, so that requests which
// arrive together are answered together even if each has a record of its own.
func (t transport) Read(p []byte) (int, error) { return t.sock.readNetwork(p) }

// SetWriteDeadline leaves deadlines to the socket. crypto/tls would give a
// stalled client five seconds to take the closing alert.
func (transport) SetWriteDeadline(time.Time) error { return nil }

// secureStream is a socket's TLS session.
type secureStream struct {
	conn *tls.Conn
	out  *bufio.Writer // gathers headers and payloads into full records
}

func (s *secureStream) send(v *net.Buffers) error {
	if _, err := v.WriteTo(s.out); err != nil {
		return err
	}
	return s.out.Flush()
}

// endTLS tells the client that nothing was cut off. It may be called again.
func (s *socket) endTLS() {
	if s.secure == nil || s.deaf.Load() {
		return
	}
	s.mu.Lock()
	_ = s.SetWriteDeadline(time.Now().Add(lingerTime))
	s.mu.Unlock()
	_ = s.secure.conn.CloseWrite() // the client may have gone
}
