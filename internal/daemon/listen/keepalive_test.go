package listen

import (
	"net"
	"testing"
	"time"
)

func TestTheKernelTakesTheProbesForEachLimit(t *testing.T) {
	l, err := TCP("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	conn, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()

	limits := []time.Duration{MaxKeepAlive}
	for limit := MinKeepAlive; limit < MaxKeepAlive; limit += limit / 7 {
		limits = append(limits, limit)
	}
	for _, limit := range limits {
		p := probesFor(limit)
		if err := conn.(*net.TCPConn).SetKeepAliveConfig(p); err != nil {
			t.Errorf("%s as %+v: %v", limit, p, err)
		}
		// Package net would put its own default in place of a zero.
		total := p.Idle + time.Duration(p.Count)*p.Interval
		if p.Idle == 0 || p.Idle > firstProbe || p.Count == 0 || total < limit || total >= limit+p.Interval {
			t.Errorf("%s as %+v comes to %s", limit, p, total)
		}
	}
}
