package test

import (
	"bytes"
	"crypto/tls"
	"strings"
	"testing"
)

const connectionLimit = 512

// awaitNoConnections waits until no goroutine is in package nbd but the one
// that accepts.
func (s *server) awaitNoConnections() {
	s.t.Helper()
	waitFor(s.t, "the connections' goroutines to end", func() bool {
		_, stacks := request(s.t, "unix", s.printed("Control"), "GET", "/debug/pprof/goroutine?debug=2", "")
		return strings.Contains(stacks, "nbd.(*Server).Serve(") && strings.Count(stacks, "thinbd/nbd.") == 1
	})
}

func TestStalledConnectionsKeepMemoryBounded(t *testing.T) {
	slow(t)
	const cache, longest = 256 * kib, 32 * mib
	payload := bytes.Repeat([]byte{0xa5}, int(longest))
	queueReads := func(c *rawClient, _ int) {
		c.send(bytes.Repeat(rawRequest(nbdRead, 0, longest), 128))
		c.receive(1)
	}
	stopInWrite := func(c *rawClient, i int) {
		sent := longest / 2
		if i >= 8 {
			sent = 3*mib/2 - 1 // holds as much, and is quicker to send
		}
		c.send(rawRequest(nbdWrite, 0, longest))
		c.send(payload[:sent])
	}
	for _, tt := range []struct {
		name            string
		connections     int
		structured, tls bool
		stall           func(*rawClient, int)
	}{
		{"simple reads", 256, false, false, queueReads},
		{"structured reads", connectionLimit - 1, true, false, queueReads},
		{"writes", connectionLimit - 1, false, false, stopInWrite},
		{"structured reads over TLS", connectionLimit - 1, true, true, queueReads},
		{"writes over TLS", connectionLimit - 1, false, true, stopInWrite},
	} {
		t.Run(tt.name, func(t *testing.T) {
			flags := []string{"--size", "1G", "--cache", "256K"}
			var config *tls.Config
			if tt.tls {
				p := newPKI(t)
				flags, config = append(append(flags, p.serverFlags()...), "--tls-ca", p.file("ca-cert")), p.clientConfig(t)
			}
			s := serve(t, newPath(t), flags...)
			other := dialRaw(t, s)
			other.attach(config, false)
			other.write(0, payload)
			other.network.Close()
			s.awaitNoConnections()

			var stalled []*rawClient
			for i := range tt.connections {
				c := dialRaw(t, s)
				c.attach(config, tt.structured)
				// These touch all of the input buffer and of the connection's own memory.
				if refused, written := c.write(gib, payload[:256*kib]), c.write(0, payload[:384*kib]); refused == 0 || written != 0 {
					t.Fatalf("got errors %d and %d", refused, written)
				}
				tt.stall(c, i)
				stalled = append(stalled, c)
			}

			other = dialRaw(t, s)
			other.attach(config, false)
			errno := other.write(longest, payload)
			other.send(rawRequest(nbdRead, longest, longest))
			if got := other.receive(16 + longest); errno != 0 || !bytes.Equal(got[16:], payload) {
				t.Errorf("another client got error %d, or wrong data", errno)
			}
			peak := s.memory("status", "VmHWM")
			if peak > cache+512*mib {
				t.Errorf("resident memory reached %d MiB", peak/mib)
			}

			for _, c := range append(stalled, other) {
				c.network.Close()
			}
			s.awaitNoConnections()
			// What remains is the Go heap, which is given back at leisure.
			after := s.resident()
			if freed := peak - after; freed < int64(tt.connections)*400*kib {
				t.Errorf("only %d MiB were given back", freed/mib)
			}
			t.Logf("%d connections: peak %d MiB, afterwards %d MiB", tt.connections, peak/mib, after/mib)
			s.stop()
		})
	}
}

func TestDisconnectAtAnyByteLeavesNoGoroutine(t *testing.T) {
	s := serve(t, newPath(t), "--size", "1G")
	session := bytes.Join([][]byte{
		[]byte("\x00\x00\x00\x03IHAVEOPT\x00\x00\x00\x08\x00\x00\x00\x00IHAVEOPT\x00\x00\x00\x07\x00\x00\x00\x06"), make([]byte, 6),
		rawRequest(nbdWrite, 0, 4), []byte("data"), rawRequest(nbdRead, 0, 32*mib), rawRequest(nbdWrite, 0, 32*mib), []byte("da"),
	}, nil)
	for cut := range len(session) + 1 {
		c := dialRaw(t, s)
		c.send(session[:cut])
		if cut >= 42 {
			c.receive(20 + 32 + 34 + 20) // the answers to both options
		}
		c.network.Close()
	}
	s.awaitNoConnections()
	s.stop()
	inspect(t, s.disk)
}
