package nbd

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"net"
	"testing"
	"time"

	"go.uber.org/goleak"
)

// testTLS returns configurations around one self-signed certificate.
func testTLS(t testing.TB) (server, client *tls.Config) {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{DNSNames: []string{"localhost"}, NotAfter: time.Now().Add(24 * time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	cert, err := x509.ParseCertificate(der)
	must(t, err)
	roots := x509.NewCertPool()
	roots.AddCert(cert)
	return &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}},
		&tls.Config{RootCAs: roots, ServerName: "localhost"}
}

// tap counts the bytes that a client receives, and can hold back what it sends.
type tap struct {
	net.Conn
	received int
	held     *bytes.Buffer
}

func (t *tap) Read(p []byte) (int, error) {
	n, err := t.Conn.Read(p)
	t.received += n
	return n, err
}

func (t *tap) Write(p []byte) (int, error) {
	if t.held != nil {
		return t.held.Write(p)
	}
	return t.Conn.Write(p)
}

func (c *client) startTLS(config *tls.Config) *tap {
	c.t.Helper()
	c.put(encodeOption(optStartTLS, nil))
	c.expectOptionReply(optStartTLS, repAck)
	raw := &tap{Conn: c.Conn}
	c.Conn = tls.Client(raw, config)
	return raw
}

func TestTLSIsRequired(t *testing.T) {
	server, config := testTLS(t)
	f := serve(t, newMemDisk(4*pieceSize), Options{TLS: server})
	for _, config.MaxVersion = range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		c := f.greet(flagFixedNewstyle)
		for _, opt := range []option{optList, optInfo, optGo, optStructuredReply, optListMetaContext, optSetMetaContext, 99} {
			c.put(encodeOption(opt, nil))
			c.expectOptionReply(opt, repErrTLSRequired)
		}
		c.startTLS(config)
		c.put(encodeOption(optStartTLS, nil))
		c.expectOptionReply(optStartTLS, repErrInvalid)
		c.info(optGo, "")
		c.write(1, noise(3*pieceSize))
		c.expectContent(1, noise(3*pieceSize)) // a simple reply
		c.send(header{cmd: cmdDisc}, nil)
		c.expectClosed()
	}
	c := f.greet(flagFixedNewstyle)
	c.put(encodeOption(optExportName, nil))
	c.expectClosed()

	if _, err := NewServer(newMemDisk(0), Options{TLS: &tls.Config{}}); err == nil {
		t.Error("accepted TLS without a certificate")
	}
}

func TestPlaintextAfterStartTLSIsNotObeyed(t *testing.T) {
	server, _ := testTLS(t)
	f := serve(t, newMemDisk(512), Options{TLS: server})
	c := f.greet(flagFixedNewstyle)
	c.put(append(encodeOption(optStartTLS, nil), encodeOption(optGo, encodeInfo(""))...))
	c.expectOptionReply(optStartTLS, repAck)
	c.expectClosed()
}

func TestTLSRepliesShareRecords(t *testing.T) {
	const requests, recordOverhead = 2 * batchReplies, 22
	server, config := testTLS(t)
	server.DynamicRecordSizingDisabled = true // or a connection's first records are small
	c := serve(t, fullDisk{newMemDisk(512)}, Options{TLS: server}).greet(flagFixedNewstyle)
	raw := c.startTLS(config)
	c.info(optGo, "")
	raw.held, raw.received = new(bytes.Buffer), 0
	for range requests {
		c.send(header{cmd: cmdRead, length: 512}, nil) // a record for each
	}
	_, err := raw.held.WriteTo(raw.Conn)
	must(t, err)
	replies := len(c.get(make([]byte, requests*(replyHeaderSize+512))))
	if records := (raw.received - replies) / recordOverhead; records > 2 {
		t.Errorf("%d replies took %d records", requests, records)
	}
}

func TestStalledTLSClientLeavesNothingBehind(t *testing.T) {
	server, config := testTLS(t)
	attached := func(send []byte) func(*client) {
		return func(c *client) { c.info(optGo, ""); c.put(send) }
	}
	f := serve(t, &memDisk{size: 1 << 30}, Options{TLS: server})
	stallAll := func() (all []*tap) {
		for _, stall := range []func(*client){
			func(*client) {},
			func(c *client) { c.info(optInfo, "") },
			attached(nil),
			attached(header{cmd: cmdWrite, length: maxPayload}.appendTo(nil)),
			attached(bytes.Repeat(header{cmd: cmdRead, length: maxPayload}.appendTo(nil), 4)),
		} {
			c := f.greet(flagFixedNewstyle)
			all = append(all, c.startTLS(config))
			stall(c)
		}
		return all
	}
	before := goleak.IgnoreCurrent()
	for _, raw := range stallAll() {
		raw.Close()
	}
	eventually(t, "the connections end", func() bool { return f.connCount() == 0 })
	goleak.VerifyNone(t, before)
	if f.poolMapped() {
		t.Error("the pool is left behind")
	}

	stallAll()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	must(t, f.Shutdown(ctx))
}
