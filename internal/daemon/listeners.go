package daemon

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/thinbd/thinbd/internal/daemon/listen"
	"github.com/thinbd/thinbd/internal/daemon/setting"
)

// listeners are the sockets that NBD clients connect to.
type listeners []net.Listener

func openListeners(c *Config) (listeners, error) {
	all, address := listeners(slices.Clone(c.Inherited)), c.tcpAddress()
	if address != "" {
		l, err := listen.TCP(address)
		if err != nil {
			all.close()
			return nil, setting.Failed(fmt.Errorf("cannot listen on %w; choose another address with --listen", err), "listen")
		}
		all = append(all, l)
	}
	if c.Unix != "" {
		l, err := listen.Unix(c.Unix)
		if errors.Is(err, listen.ErrInUse) {
			err = fmt.Errorf("%w; choose another path", err)
		}
		if err != nil {
			all.close()
			return nil, setting.Failed(fmt.Errorf("cannot listen on --unix %w", err), "unix")
		}
		all = append(all, l)
	}
	for i, l := range all {
		all[i] = listen.KeepAlive(l, c.KeepAlive)
	}
	return all, nil
}

// tcpAddress is empty if the server is to open no TCP port for NBD.
func (c *Config) tcpAddress() string {
	if c.Listen == "" && c.Unix == "" && len(c.Inherited) == 0 {
		return DefaultListen
	}
	return c.Listen
}

// close may follow a shutdown of the server, which has closed them already.
func (all listeners) close() {
	for _, l := range all {
		_ = l.Close()
	}
}
