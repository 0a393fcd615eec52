package daemon

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"time"

	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/base/smallfile"
	"github.com/thinbd/thinbd/internal/daemon/setting"
)

// TLSFiles are the paths of PEM files. All are empty without TLS.
type TLSFiles struct{ Cert, Key, CA string }

// load returns the server's configuration, or nil without TLS.
func (f TLSFiles) load(now time.Time) (*tls.Config, error) {
	if f.Cert == "" {
		return nil, nil
	}
	pair, err := smallfile.KeyPair(f.Cert, f.Key)
	if err != nil {
		return nil, setting.Failed(fmt.Errorf("cannot use --tls-cert %s with --tls-key %s: %w; give a PEM certificate and its unencrypted key",
			f.Cert, f.Key, err), "tls-cert", "tls-key")
	}
	if leaf := pair.Leaf; leaf != nil && now.After(leaf.NotAfter) {
		return nil, setting.Failed(fmt.Errorf("--tls-cert %s expired on %s; renew it", f.Cert, leaf.NotAfter.Format(time.DateOnly)), "tls-cert")
	}
	config := &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}
	if f.CA == "" {
		return config, nil
	}
	authorities, err := smallfile.Read(f.CA, smallfile.MaxPEM)
	if err != nil {
		return nil, setting.Failed(fmt.Errorf("cannot read --tls-ca: %w", err), "tls-ca")
	}
	config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
	if !config.ClientCAs.AppendCertsFromPEM(authorities) {
		return nil, setting.Failed(fmt.Errorf("--tls-ca %s holds no PEM certificate; give that of the CA that signs the clients'", f.CA), "tls-ca")
	}
	return config, nil
}

func (f TLSFiles) warnIfExposed(addr net.Addr, log zerolog.Logger) {
	if tcp, ok := addr.(*net.TCPAddr); ok && !tcp.IP.IsLoopback() && f.Cert == "" {
		log.Warn().Stringer("address", addr).
			Msg("serving beyond loopback without TLS: whoever reaches the port can use the disk; add --tls-cert, --tls-key and --tls-ca")
	}
}
