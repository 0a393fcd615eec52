package main

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/listen"
)

// listeners are the sockets that NBD clients connect to.
type listeners []net.Listener

func openListeners(f *serveFlags) (listeners, error) {
	all := slices.Clone(f.inherited)
	if f.listen != "" {
		l, err := listen.TCP(f.listen)
		if err != nil {
			all.close()
			return nil, fmt.Errorf("cannot listen on %w; choose another address with --listen", err)
		}
		all = append(all, l)
	}
	if f.unix != "" {
		l, err := listen.Unix(f.unix)
		if errors.Is(err, listen.ErrInUse) {
			err = fmt.Errorf("%w; choose another path", err)
		}
		if err != nil {
			all.close()
			return nil, fmt.Errorf("cannot listen on --unix %w", err)
		}
		all = append(all, l)
	}
	for i, l := range all {
		all[i] = listen.KeepAlive(l, f.keepAlive)
	}
	return all, nil
}

// close may follow a shutdown of the server, which has closed them already.
func (all listeners) close() {
	for _, l := range all {
		_ = l.Close()
	}
}

// banner tells the user how to reach the export.
func (all listeners) banner(path string, size int64, f *serveFlags) string {
	var b strings.Builder
	fmt.Fprintf(&b, "Serving %s, a disk of %s", path, bytesize.Exact(size))
	if size == f.sizes.size.bytes {
		b.WriteString(f.sizes.size.note())
	}
	if f.volume.ReadOnly {
		b.WriteString(", read-only")
	}
	b.WriteString("\n")
	for _, l := range all {
		uri, command := clientAddress(l.Addr(), f.name)
		if f.tls.enabled() {
			uri, command = "nbds"+strings.TrimPrefix(uri, "nbd"), command+f.tls.clientOptions()
		}
		fmt.Fprintf(&b, "  URI:     %s\n  Attach:  sudo %s\n", uri, command)
	}
	return b.String()
}

// clientAddress returns the NBD URI and the nbd-client command that reach the
// named export at addr from this machine.
func clientAddress(addr net.Addr, name string) (uri, command string) {
	var u url.URL
	if name != "" {
		u.Path = "/" + name
	}
	if tcp, ok := addr.(*net.TCPAddr); ok {
		host, port := (&net.IPAddr{IP: tcp.IP, Zone: tcp.Zone}).String(), strconv.Itoa(tcp.Port)
		if tcp.IP.IsUnspecified() {
			host = "127.0.0.1"
		}
		u.Scheme, u.Host = "nbd", net.JoinHostPort(host, port)
		command = fmt.Sprintf("nbd-client %s %s /dev/nbd0", host, port)
	} else {
		path := addr.String()
		if abs, err := filepath.Abs(path); err == nil && len(abs) <= listen.MaxUnixPath {
			path = abs
		}
		// NBD clients do not read "+" as a space, and slashes need no escape.
		query := strings.NewReplacer("+", "%20", "%2F", "/").Replace(url.QueryEscape(path))
		u.Scheme, u.Path, u.RawQuery = "nbd+unix", "/"+name, "socket="+query
		command = fmt.Sprintf("nbd-client -unix %s /dev/nbd0", shellQuote(path))
	}
	if name != "" {
		command += " -name " + shellQuote(name)
	}
	return u.String(), command
}
