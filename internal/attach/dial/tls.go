package dial

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"github.com/thinbd/thinbd/internal/base/smallfile"
)

// TLS says whether and how a connection is encrypted.
type TLS struct {
	Required bool
	// Certificates is a folder with ca-cert.pem, and for a server that asks for
	// them, client-cert.pem and client-key.pem. If it is empty, the host's own
	// authorities are trusted.
	Certificates string
	// Hostname is the name on the server's certificate, if that is not its address.
	Hostname string
	// TrustAnyone leaves the server's certificate unchecked.
	TrustAnyone bool
}

// tlsConfig reads the files at each call, so that renewed certificates are used.
func (t Target) tlsConfig() (*tls.Config, error) {
	host := "localhost"
	if t.Network == "tcp" {
		host, _, _ = net.SplitHostPort(t.Address) // a bad address fails when it is dialled
	}
	config := &tls.Config{ServerName: cmp.Or(t.TLS.Hostname, host), InsecureSkipVerify: t.TLS.TrustAnyone}
	if t.TLS.Certificates == "" {
		return config, nil
	}
	file := func(name string) string { return filepath.Join(t.TLS.Certificates, name) }

	if !t.TLS.TrustAnyone {
		authority, err := smallfile.Read(file("ca-cert.pem"), smallfile.MaxPEM)
		if err != nil {
			return nil, fmt.Errorf("%w; the folder of certificates must hold that of the server's authority", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(authority) {
			return nil, fmt.Errorf("%s holds no certificate in PEM form", file("ca-cert.pem"))
		}
	}
	if _, err := os.Stat(file("client-cert.pem")); errors.Is(err, fs.ErrNotExist) {
		return config, nil
	}
	own, err := smallfile.KeyPair(file("client-cert.pem"), file("client-key.pem"))
	if err != nil {
		return nil, fmt.Errorf("client-cert.pem and client-key.pem in %s: %w", t.TLS.Certificates, err)
	}
	config.Certificates = []tls.Certificate{own}
	return config, nil
}
