package main

import (
	"net"
	"os"
	"slices"
	"testing"

	"github.com/thinbd/thinbd/internal/daemon/control"
)

func TestListeningAtFindsEachKindOfSocket(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, c := range []endpoint{{"unix", "two  words"}, {"tcp", "127.0.0.1:0"}} {
		listener, err := net.Listen(c.network, c.address)
		if err != nil {
			t.Fatal(err)
		}
		defer listener.Close()
		want := endpoint{c.network, listener.Addr().String()}
		if c.network == "unix" {
			want.address = control.Resolve(c.address)
		}
		if all, err := listeningAt("/proc/self"); err != nil || !slices.Contains(all, want) {
			t.Errorf("process %d listens at %v (%v); want %v", os.Getpid(), all, err, want)
		}
	}
}

func TestParseTCPListenerReadsIPv6(t *testing.T) {
	const line = "0: 00000000000000000000000001000000:2A39 00000000000000000000000000000000:0000 0A 0:0 00:0 0 0 0 77 1"
	if e, inode := parseTCPListener(line); e != (endpoint{"tcp", "[::1]:10809"}) || inode != "77" {
		t.Errorf("got %v, inode %q", e, inode)
	}
}
