// Package smallfile reads a file that the user has named and that should be small.
// The path may be a slip for a volume's, which would not fit in memory.
package smallfile

import (
	"crypto/tls"
	"fmt"
	"io"
	"os"

	"github.com/thinbd/thinbd/internal/base/bytesize"
)

// MaxPEM is the limit for certificates and keys. A bundle of every public CA has less than 1 MiB.
const MaxPEM = 16 << 20

// Read is os.ReadFile for a file or a pipe of at most limit bytes.
func Read(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err == nil && int64(len(text)) > limit {
		return nil, fmt.Errorf("%s is larger than %s, so it is the wrong file; check the path", path, bytesize.Format(limit))
	}
	return text, err
}

// KeyPair is tls.LoadX509KeyPair for files of at most MaxPEM bytes.
func KeyPair(certPath, keyPath string) (tls.Certificate, error) {
	cert, err := Read(certPath, MaxPEM)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := Read(keyPath, MaxPEM)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(cert, key)
}
