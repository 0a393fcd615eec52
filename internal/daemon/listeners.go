package daemon

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/thinbd/thinbd/internal/daemon/holder"
	"github.com/thinbd/thinbd/internal/daemon/listen"
	"github.com/thinbd/thinbd/internal/daemon/setting"
	"github.com/thinbd/thinbd/internal/daemon/shell"
	"github.com/thinbd/thinbd/internal/daemon/volumefile"
)

// listeners are the sockets of a server.
type listeners struct {
	nbd     []net.Listener
	control []net.Listener // two under the systemd unit
	metrics []net.Listener // none without --metrics
}

// open leaves what it has opened to close, even if it fails.
func (all *listeners) open(c *Config) error {
	all.nbd = slices.Clone(c.Inherited)
	if address := c.tcpAddress(); address != "" {
		l, err := listen.TCP(address)
		if err != nil {
			return orServedAlready(c, setting.Failed(fmt.Errorf("cannot listen on %w; choose another address with --listen", err), "listen"))
		}
		all.nbd = append(all.nbd, l)
	}
	if c.Unix != "" {
		l, err := listen.Unix(c.Unix)
		if errors.Is(err, listen.ErrInUse) {
			err = fmt.Errorf("%w; choose another path", err)
		}
		if err != nil {
			return orServedAlready(c, setting.Failed(fmt.Errorf("cannot listen on --unix %w", err), "unix"))
		}
		all.nbd = append(all.nbd, l)
	}
	for i, l := range all.nbd {
		all.nbd[i] = listen.KeepAlive(l, c.KeepAlive)
	}

	l, err := listenForControl(c)
	if err != nil {
		return err
	}
	all.control = []net.Listener{l}
	if path := unitControlPath(l); path != "" {
		if l, err = listen.Unix(path); err != nil {
			return fmt.Errorf("cannot listen on %s %w", unitControlVariable, err)
		}
		all.control = append(all.control, l)
	}
	if c.Metrics != "" {
		if l, err = listen.TCP(c.Metrics); err != nil {
			return setting.Failed(fmt.Errorf("cannot listen on %w; choose another address with --metrics", err), "metrics")
		}
		all.metrics = []net.Listener{l}
	}
	return nil
}

// tcpAddress is empty if the server is to open no TCP port for NBD.
func (c *Config) tcpAddress() string {
	if c.Listen == "" && c.Unix == "" && len(c.Inherited) == 0 {
		return DefaultListen
	}
	return c.Listen
}

// orServedAlready replaces the error of an address in use if the volume is too.
// The same command may have been run twice, and another address is no remedy for that.
func orServedAlready(c *Config, err error) error {
	if errors.Is(err, listen.ErrInUse) && !c.Volume.ReadOnly {
		if processes := holder.Processes(c.File); len(processes) > 0 {
			return fmt.Errorf("%w; if that is a server, `thinbd status %s` shows its clients", volumefile.HeldBy(c.File, processes), shell.Quote(c.File))
		}
	}
	return err
}

// close may follow a shutdown of the servers, which has closed them already.
func (all *listeners) close() {
	for _, l := range slices.Concat(all.control, all.metrics, all.nbd) {
		_ = l.Close()
	}
}
