package main

import (
	"fmt"
	"net"
	"os"
	"path/filepath"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/control"
	"github.com/thinbd/thinbd/internal/listen"
)

// unitControlVariable names a second control socket. The unit puts it in the
// runtime folder, where "thinbd status" looks when it is given no FILE.
const unitControlVariable = "THINBD_UNIT_CONTROL"

// listenForUnitControl returns nil if no second socket is wanted, or if the
// first is in the same folder already, and may have the same path.
func listenForUnitControl(first net.Listener) (net.Listener, error) {
	path := os.Getenv(unitControlVariable)
	folder := func(path string) string { return filepath.Dir(control.Resolve(path)) }
	if path == "" || folder(path) == folder(first.Addr().String()) {
		return nil, nil
	}
	l, err := listen.Unix(path)
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s %w", unitControlVariable, err)
	}
	return l, nil
}

// notify tells the service manager, if there is one, of a new state.
func notify(state string, log zerolog.Logger) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		log.Warn().Err(err).Str("state", state).Msg("cannot notify the service manager")
	}
}
