package nbd

import (
	"net"
	"slices"
	"time"
)

// Stats is a snapshot of a server. Its counts cover all exports, run from
// its start and never fall.
type Stats struct {
	// Clients has the connections that are past the handshake, oldest first.
	Clients []Client
	// Commands has an element for each command that gets a reply, and one
	// named "UNKNOWN" for all that the server does not know.
	Commands []CommandStats
	// WaitingWrites is how many changes wait for space now, under
	// [Options.FullWait]. A write counts once for each MiB.
	WaitingWrites int
}

// Client is one connection. A client may open several.
type Client struct {
	Addr  net.Addr
	PID   int // of the process that connected to a unix socket; otherwise, or if unknown, 0
	Since time.Time

	// Export is the [Export.Name] of what the client has chosen.
	Export string

	// Label is set only if the client has promised to reconnect, with the option that
	// docs/protocol.md describes. It is the client's own text, such as "/dev/nbd0 on
	// myhost", with each character that cannot be printed replaced.
	Label string
}

// CommandStats counts the requests of one command. A request counts when its
// reply is about to be sent. Its latency runs from the arrival of its header
// until then.
type CommandStats struct {
	Name     string // as in the protocol, such as "WRITE_ZEROES"
	Requests uint64
	Bytes    uint64            // the lengths of the requests that succeeded
	Errors   map[string]uint64 // the requests that failed, by name, such as "EIO"

	Seconds float64                  // the sum of all latencies
	Within  map[time.Duration]uint64 // how many requests took at most this long
}

// Stats returns a snapshot. It takes time in proportion to the number of
// connections.
func (s *Server) Stats() Stats {
	stats := Stats{WaitingWrites: int(s.room.waiting.Load())}
	s.mu.Lock()
	total := s.departed
	for c := range s.conns {
		c.mu.Lock()
		total.add(&c.tally)
		if !c.since.IsZero() {
			stats.Clients = append(stats.Clients, c.client())
		}
		c.mu.Unlock()
	}
	s.mu.Unlock()

	slices.SortFunc(stats.Clients, func(a, b Client) int { return a.Since.Compare(b.Since) })
	for i, cmd := range talliedCommands {
		stats.Commands = append(stats.Commands, total[i].export(cmd.String()))
	}
	stats.Commands = append(stats.Commands, total[len(talliedCommands)].export("UNKNOWN"))
	return stats
}

func (t *commandTally) export(name string) CommandStats {
	s := CommandStats{
		Name:    name,
		Bytes:   t.bytes,
		Errors:  make(map[string]uint64),
		Seconds: t.waited / float64(time.Second),
		Within:  make(map[time.Duration]uint64),
	}
	for i, n := range t.errors {
		s.Errors[talliedErrors[i].String()] = n
	}
	for i, n := range t.buckets {
		s.Requests += n
		if i < latencyBounds {
			s.Within[firstLatencyBound<<i] = s.Requests
		}
	}
	return s
}
