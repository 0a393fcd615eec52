package dial

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

const defaultPort = "10809"

// maxName is the protocol's limit on a string.
const maxName = 4096

// Target is an export, and the way to its server.
type Target struct {
	Network string // "tcp" or "unix"
	Address string
	Export  string
	TLS     TLS
}

var uriStart = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]*://`)

// IsURI tells a URI, valid or not, from a file's name.
func IsURI(text string) bool { return uriStart.MatchString(text) }

// Parse reads an NBD URI, such as nbds://host/disk?tls-certificates=/etc/pki or
// nbd+unix:///disk?socket=/run/nbd.sock.
func Parse(uri string) (Target, error) {
	u, err := url.Parse(uri)
	if err != nil {
		return Target{}, cmp.Or(errors.Unwrap(err), err) // without the URI, which the caller names
	}
	t := Target{Export: strings.TrimPrefix(u.Path, "/")}
	switch u.Scheme {
	case "nbd", "nbds":
		t.Network = "tcp"
		port := cmp.Or(u.Port(), defaultPort)
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return Target{}, fmt.Errorf("the port, %s, is not from 1 to 65535", port)
		}
		t.Address = net.JoinHostPort(cmp.Or(u.Hostname(), "localhost"), port)
	case "nbd+unix", "nbds+unix":
		t.Network = "unix"
		if u.Host != "" {
			return Target{}, fmt.Errorf("a unix socket has no host: write %s:///NAME?socket=PATH, with three slashes", u.Scheme)
		}
	default:
		return Target{}, fmt.Errorf("the scheme %q is not one of nbd, nbds, nbd+unix and nbds+unix", u.Scheme)
	}
	t.TLS.Required = strings.HasPrefix(u.Scheme, "nbds")
	for parameter := range strings.FieldsFuncSeq(u.RawQuery, func(r rune) bool { return r == '&' || r == ';' }) {
		if err := t.set(parameter); err != nil {
			return Target{}, err
		}
	}
	if t.Address == "" {
		return Target{}, errors.New("the socket is missing: add ?socket=PATH")
	}
	return t, nil
}

// set applies one KEY=VALUE of a URI's query.
func (t *Target) set(parameter string) error {
	key, value, _ := strings.Cut(parameter, "=")
	value, err := url.PathUnescape(value) // NBD clients do not read "+" as a space
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", key, err)
	case key == "socket" && t.Network == "unix":
		t.Address = value
	case key == "socket":
		return errors.New("socket= needs the scheme nbd+unix or nbds+unix")
	case strings.HasPrefix(key, "tls-") && !t.TLS.Required:
		return fmt.Errorf("%s= needs the scheme nbds or nbds+unix", key)
	case key == "tls-certificates":
		t.TLS.Certificates = value
	case key == "tls-hostname":
		t.TLS.Hostname = value
	case key == "tls-verify-peer":
		verify, err := strconv.ParseBool(value)
		if err != nil {
			return fmt.Errorf("tls-verify-peer is %q, and must be true or false", value)
		}
		t.TLS.TrustAnyone = !verify
	default:
		return fmt.Errorf("the parameter %q is not one of socket, tls-certificates, tls-hostname and tls-verify-peer", key)
	}
	return nil
}
