package test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"io"
	"net"
	"testing"
	"time"
)

// rawClient speaks just enough NBD to stop where a real client would not.
type rawClient struct {
	t       *testing.T
	network net.Conn
	stream  io.ReadWriter // network, or TLS on it
}

const (
	nbdOptStartTLS, nbdOptGo, nbdOptStructured = 5, 7, 8
	nbdRead, nbdWrite                          = 0, 1
)

func dialRaw(t *testing.T, s *server) *rawClient {
	t.Helper()
	conn, err := net.Dial("unix", s.socket)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	c := &rawClient{t, conn, conn}
	c.receive(18)
	return c
}

func (c *rawClient) send(p []byte) {
	c.t.Helper()
	_, err := c.stream.Write(p)
	must(c.t, err)
}

func (c *rawClient) receive(n int64) []byte {
	c.t.Helper()
	p := make([]byte, n)
	_, err := io.ReadFull(c.stream, p)
	must(c.t, err)
	return p
}

func (c *rawClient) option(option uint32, data []byte) {
	c.t.Helper()
	const ack, info = 1, 3
	be := binary.BigEndian
	c.send(append(be.AppendUint32(be.AppendUint32([]byte("IHAVEOPT"), option), uint32(len(data))), data...))
	for {
		reply := c.receive(20)
		text := c.receive(int64(be.Uint32(reply[16:])))
		if kind := be.Uint32(reply[12:]); kind == ack {
			return
		} else if kind != info {
			c.t.Fatalf("option %d got reply %#x %q", option, kind, text)
		}
	}
}

// attach finishes the handshake, with TLS unless config is nil.
func (c *rawClient) attach(config *tls.Config, structured bool) {
	c.t.Helper()
	c.send([]byte{0, 0, 0, 3})
	if config != nil {
		c.option(nbdOptStartTLS, nil)
		c.stream = tls.Client(c.network, config)
	}
	if structured {
		c.option(nbdOptStructured, nil)
	}
	c.option(nbdOptGo, make([]byte, 6))
}

func rawRequest(command uint16, offset, length int64) []byte {
	be := binary.BigEndian
	b := be.AppendUint16([]byte("\x25\x60\x95\x13\x00\x00"), command)
	return be.AppendUint32(be.AppendUint64(be.AppendUint64(b, 0), uint64(offset)), uint32(length))
}

// write returns the error number in the reply.
func (c *rawClient) write(offset int64, p []byte) uint32 {
	c.t.Helper()
	c.send(rawRequest(nbdWrite, offset, int64(len(p))))
	c.send(p)
	return binary.BigEndian.Uint32(c.receive(16)[4:])
}

func (p pki) clientConfig(t *testing.T) *tls.Config {
	t.Helper()
	pair, err := tls.LoadX509KeyPair(p.file("client-cert"), p.file("client-key"))
	must(t, err)
	config := &tls.Config{
		ServerName: "localhost", RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{pair},
		DynamicRecordSizingDisabled: true,
	}
	config.RootCAs.AppendCertsFromPEM([]byte(readFile(t, p.file("ca-cert"))))
	return config
}
