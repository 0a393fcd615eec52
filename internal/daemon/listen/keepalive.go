package listen

import (
	"net"
	"time"
)

const (
	// firstProbe is the longest that a connection is quiet before it is probed.
	// An answer starts the wait again, so firewalls and NAT see traffic this often.
	firstProbe = time.Minute

	// Linux's limits on TCP_KEEPCNT and TCP_KEEPINTVL.
	maxProbes        = 127
	maxProbeInterval = 32767 * time.Second
)

// The range of the limit of [KeepAlive]. The kernel counts whole seconds, and
// needs at least one before a probe and one after it.
const (
	MinKeepAlive = 2 * time.Second
	MaxKeepAlive = firstProbe + maxProbes*maxProbeInterval
)

// KeepAlive returns a listener whose idle TCP connections end when the peer's
// host has not answered for limit, or never if limit is 0. It works on inherited
// sockets too, which net.ListenConfig does not.
func KeepAlive(l net.Listener, limit time.Duration) net.Listener {
	return keepAliveListener{l, probesFor(limit)}
}

type keepAliveListener struct {
	net.Listener
	probes net.KeepAliveConfig
}

func (l keepAliveListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if tcp, ok := conn.(*net.TCPConn); ok {
		// The values are in range, so this fails only on a connection that is
		// broken already, as its first read will show.
		_ = tcp.SetKeepAliveConfig(l.probes)
	}
	return conn, err
}

// probesFor spreads as many probes as it can over limit, so that a few lost ones
// do not end a connection. It errs on the long side, by less than one interval.
func probesFor(limit time.Duration) net.KeepAliveConfig {
	if limit == 0 {
		return net.KeepAliveConfig{}
	}
	divideUp := func(a, b time.Duration) time.Duration { return (a + b - 1) / b }
	idle := min(firstProbe, (limit / 2).Truncate(time.Second))
	interval := divideUp(limit-idle, maxProbes*time.Second) * time.Second
	return net.KeepAliveConfig{Enable: true, Idle: idle, Interval: interval, Count: int(divideUp(limit-idle, interval))}
}
