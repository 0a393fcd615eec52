package main

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/thinbd/thinbd/internal/attach"
	"github.com/thinbd/thinbd/internal/attach/dial"
	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/listen"
	"github.com/thinbd/thinbd/volume"
)

// locate sets the options that say where the export is, from FILE|URI [NAME]. It
// makes every path absolute, since the keeper leaves the working folder.
func (f *attachFlags) locate(options *attach.Options, args []string) (err error) {
	var target dial.Target
	source, isURI := args[0], dial.IsURI(args[0])
	if isURI {
		if target, err = dial.Parse(source); err != nil {
			return usagef("URI %q: %w", source, err)
		} else if f.server.socket != "" {
			return usagef("--control goes with FILE, and a URI needs none")
		}
	}
	if len(args) > 1 {
		if target.Export != "" && target.Export != args[1] {
			return usagef("the URI names %q and NAME is %q: give only one of them", target.Export, args[1])
		}
		target.Export = args[1]
	}
	target.TLS.Required = target.TLS.Required || f.tls != dial.TLS{}
	target.TLS.Hostname = cmp.Or(f.tls.Hostname, target.TLS.Hostname)
	target.TLS.Certificates = absolute(cmp.Or(f.tls.Certificates, target.TLS.Certificates))

	if isURI {
		if target.Network == "unix" && !strings.HasPrefix(target.Address, "@") {
			target.Address = absolute(target.Address)
		}
		source = target.Address
		options.Locate = func(context.Context) (dial.Target, error) { return target, nil }
	} else {
		server := serverChoice{file: absolute(source), socket: socketFlag(absolute(string(f.server.socket)))}
		source = control.Resolve(source)
		options.Locate = (&servedFile{server, target}).locate
	}
	options.Source = source + "\x00" + cmp.Or(target.Export, volume.DefaultDisk)
	return nil
}

// absolute leaves an empty path as it is.
func absolute(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return control.Resolve(path)
}

// servedFile finds the server of a volume, which may have another address after each restart.
type servedFile struct {
	server serverChoice
	last   dial.Target
}

// locate falls back on the last address, where systemd may be waiting to start the
// server. The keeper checks the disk, whichever server answers.
func (s *servedFile) locate(ctx context.Context) (dial.Target, error) {
	at, err := s.find(ctx)
	if err == nil {
		s.last.Network, s.last.Address = at.network, at.address
	} else if s.last.Address == "" {
		return dial.Target{}, err
	}
	return s.last, nil
}

func (s *servedFile) find(ctx context.Context) (endpoint, error) {
	server := s.server
	socket, err := server.find()
	if err != nil {
		return endpoint{}, err
	}
	server.socket = socketFlag(socket)
	if _, _, err := server.connect(ctx); err != nil { // it checks that the server has this file
		return endpoint{}, err
	}
	pid, err := listen.Owner(socket)
	if err != nil {
		return endpoint{}, fmt.Errorf("%s: %w", socket, err)
	}
	at, err := nbdEndpoint(ctx, pid, socket)
	if err != nil {
		return endpoint{}, fmt.Errorf("cannot tell where its server listens: %w; attach the URI that the server printed instead", err)
	}
	return at, nil
}
