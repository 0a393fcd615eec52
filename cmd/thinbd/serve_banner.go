package main

import (
	"cmp"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon"
	"github.com/thinbd/thinbd/internal/daemon/listen"
	"github.com/thinbd/thinbd/internal/daemon/shell"
	"github.com/thinbd/thinbd/volume"
)

// banner tells the user how to reach the default disk, or failing that another.
func (f *serveFlags) banner(at daemon.Endpoints) string {
	var b strings.Builder
	fmt.Fprintf(&b, "Serving %s, ", f.File)
	if at.DiskBytes == 0 || at.Disks+at.Snapshots > 1 {
		b.WriteString(countDisks(at.Disks, at.Snapshots))
	} else {
		b.WriteString("a disk of " + bytesize.Exact(at.DiskBytes))
		if at.DiskBytes == f.Sizes.Disk.Bytes {
			b.WriteString(f.Sizes.Disk.Note())
		}
	}
	if f.Volume.ReadOnly {
		b.WriteString(", read-only")
	}
	b.WriteString("\n")
	example, summary := f.describeExports(at)
	if summary != "" {
		fmt.Fprintf(&b, "  Exports: %s\n", summary)
	}
	for _, addr := range at.NBD {
		uri, command := clientAddress(addr, example)
		// The files are the client's own, so they go by the names that libnbd and QEMU expect.
		if f.TLS.Cert != "" {
			uri, command = "nbds"+strings.TrimPrefix(uri, "nbd"), command+" -enable-tls -cacertfile ca-cert.pem"
		}
		if f.TLS.CA != "" {
			command += " -certfile client-cert.pem -keyfile client-key.pem"
		}
		keeper := "thinbd attach " + shell.Quote(uri)
		if f.TLS.Cert != "" {
			keeper += " --tls-certificates ."
		}
		fmt.Fprintf(&b, "  URI:     %s\n  Attach:  sudo %s\n  Or:      sudo %s\n", uri, keeper, command)
	}
	fmt.Fprintf(&b, "  Control: %s\n", at.Control)
	if at.Metrics != nil {
		fmt.Fprintf(&b, "  Metrics: http://%s/metrics\n", at.Metrics)
	}
	return b.String()
}

// describeExports returns the export that the banner shows how to attach, and a
// summary of all, which is empty if the default disk is all there is.
func (f *serveFlags) describeExports(at daemon.Endpoints) (example, summary string) {
	switch {
	case at.Disks == 0:
		return "DISK", "none yet; " + addHint(f.File)
	case len(at.Exports) == 0:
		return "DISK", "none yet, as no name matches --exports"
	case !slices.Contains(at.Exports, cmp.Or(f.Name, volume.DefaultDisk)):
		return at.Exports[0], someOf(at.Exports)
	case at.Disks+at.Snapshots == 1:
		return f.Name, ""
	}
	return f.Name, someOf(at.Exports)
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
		command = fmt.Sprintf("nbd-client -unix %s /dev/nbd0", shell.Quote(path))
	}
	if name != "" {
		command += " -name " + shell.Quote(name)
	}
	return u.String(), command
}
