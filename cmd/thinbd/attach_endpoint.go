package main

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/thinbd/thinbd/internal/attach/dial"
	"github.com/thinbd/thinbd/internal/daemon/control"
)

// greetingWait is how long a server that answers its control socket has to greet a client.
const greetingWait = 10 * time.Second

// endpoint is where a process listens.
type endpoint struct{ network, address string }

// nbdEndpoint returns where the server with that process ID takes NBD clients. It
// asks the kernel, and so works with a server of any release.
func nbdEndpoint(ctx context.Context, pid int, controlSocket string) (endpoint, error) {
	if pid == 0 {
		return endpoint{}, errors.New("it runs in another container")
	}
	all, err := listeningAt(fmt.Sprint("/proc/", pid))
	if err != nil {
		return endpoint{}, err
	}
	all = slices.DeleteFunc(all, func(e endpoint) bool {
		return e.network == "unix" && (filepath.Ext(e.address) == ".ctl" || control.Resolve(e.address) == control.Resolve(controlSocket))
	})
	if len(all) == 1 || len(all) > 1 && all[0].network == "unix" {
		return all[0], nil
	}

	// One port may be for metrics, where the client speaks first.
	ctx, cancel := context.WithTimeout(ctx, greetingWait)
	defer cancel()
	greeters := make(chan endpoint, len(all))
	for _, e := range all {
		go func() {
			if !dial.Greets(ctx, e.network, e.address) {
				e = endpoint{}
			}
			greeters <- e
		}()
	}
	for range all {
		if e := <-greeters; e != (endpoint{}) {
			return e, nil
		}
	}
	return endpoint{}, errors.New("none of its sockets answers as an NBD server")
}

// listeningAt returns the listening sockets of the process with that folder in /proc, the unix ones first.
func listeningAt(process string) (all []endpoint, err error) {
	files, err := os.ReadDir(process + "/fd")
	if errors.Is(err, os.ErrPermission) {
		return nil, errors.New("only root may see that")
	} else if err != nil {
		return nil, err
	}
	open := map[string]bool{}
	for _, file := range files {
		name, _ := os.Readlink(process + "/fd/" + file.Name()) // it may have been closed since
		open[name] = true
	}
	// The tables of this process's network, as only those sockets can be reached. See proc_net(5).
	for _, table := range []string{"unix", "tcp", "tcp6"} {
		text, _ := os.ReadFile("/proc/self/net/" + table) // a kernel may lack IPv6
		for line := range strings.Lines(string(text)) {
			parse := parseTCPListener
			if table == "unix" {
				parse = parseUnixListener
			}
			e, inode := parse(strings.TrimSuffix(line, "\n"))
			if !open["socket:["+inode+"]"] {
				continue
			}
			if e.network == "unix" && !filepath.IsAbs(e.address) && !strings.HasPrefix(e.address, "@") {
				e.address = control.Resolve(process + "/cwd/" + e.address)
			}
			all = append(all, e)
		}
	}
	return all, nil
}

// parseUnixListener returns no inode for any other line than a listener's.
func parseUnixListener(line string) (e endpoint, inode string) {
	const flags, node, path, listening = 3, 6, 7, "00010000"
	fields := strings.Fields(line)
	if len(fields) <= path || fields[flags] != listening {
		return endpoint{}, ""
	}
	_, address, _ := strings.Cut(line, " "+fields[node]+" ") // it may have spaces
	return endpoint{"unix", address}, fields[node]
}

// parseTCPListener returns no inode for any other line than a listener's.
func parseTCPListener(line string) (e endpoint, inode string) {
	const local, state, node, listening = 1, 3, 9, "0A"
	fields := strings.Fields(line)
	if len(fields) <= node || fields[state] != listening {
		return endpoint{}, ""
	}
	hexHost, hexPort, _ := strings.Cut(fields[local], ":")
	words, hostErr := hex.DecodeString(hexHost)
	port, portErr := strconv.ParseUint(hexPort, 16, 16)
	var raw []byte
	for ; len(words) >= 4; words = words[4:] { // each was printed as one of the host's integers
		raw = binary.NativeEndian.AppendUint32(raw, binary.BigEndian.Uint32(words))
	}
	host, ok := netip.AddrFromSlice(raw)
	if !ok || hostErr != nil || portErr != nil {
		return endpoint{}, ""
	}
	name := host.Unmap().String()
	if host.IsUnspecified() {
		name = "127.0.0.1" // Go and systemd listen for both kinds of address
	}
	return endpoint{"tcp", net.JoinHostPort(name, strconv.FormatUint(port, 10))}, fields[node]
}
