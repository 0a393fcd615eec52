package main

import (
	"context"
	"errors"
	"net"
	"path/filepath"

	"github.com/thinbd/thinbd/nbd"
)

// whileServing calls use while a server in this process listens on a unix socket.
func (r *rig) whileServing(ctx context.Context, server *nbd.Server, use func(socket string) error) error {
	socket := filepath.Join(r.sockets, "own")
	l, err := net.Listen("unix", socket)
	if err != nil {
		return err
	}
	served := make(chan error, 1)
	go func() { served <- server.Serve(l) }()
	return errors.Join(use(socket), server.Shutdown(context.WithoutCancel(ctx)), <-served)
}
