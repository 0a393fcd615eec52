package daemon

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"
)

func TestWarnsBeyondLoopbackWithoutTLS(t *testing.T) {
	tcp := func(ip string) net.Addr { return &net.TCPAddr{IP: net.ParseIP(ip), Port: 10809} }
	for addr, exposed := range map[net.Addr]bool{
		tcp("0.0.0.0"): true, tcp("::"): true, tcp("192.0.2.1"): true,
		tcp("127.0.0.1"): false, tcp("127.1.2.3"): false, tcp("::1"): false, &net.UnixAddr{Name: "s"}: false,
	} {
		for _, f := range []TLSFiles{{}, {Cert: "c", Key: "k"}} {
			var log strings.Builder
			f.warnIfExposed(addr, zerolog.New(&log))
			if warned := strings.Contains(log.String(), "without TLS"); warned != (exposed && f.Cert == "") {
				t.Errorf("%v with %+v: logged %q", addr, f, log.String())
			}
		}
	}
}

func TestExpiredCertificateIsRefused(t *testing.T) {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{NotAfter: time.Date(2030, 1, 2, 0, 0, 0, 0, time.UTC)}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	path := filepath.Join(t.TempDir(), "both.pem")
	must(t, os.WriteFile(path, append(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...), 0o600))

	f := TLSFiles{Cert: path, Key: path}
	_, err = f.load(template.NotAfter)
	must(t, err)
	if _, err := f.load(template.NotAfter.Add(time.Second)); err == nil || !strings.Contains(err.Error(), "expired on 2030-01-02") {
		t.Errorf("got %v", err)
	}
}
