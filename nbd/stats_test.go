package nbd

import (
	"maps"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func (f *fixture) commandStats(name string) CommandStats {
	all := f.Stats().Commands
	s := all[slices.IndexFunc(all, func(s CommandStats) bool { return s.Name == name })]
	maps.DeleteFunc(s.Errors, func(_ string, n uint64) bool { return n == 0 })
	return s
}

func TestStatsCountEachRequestOnce(t *testing.T) {
	const size, long = 8 << 20, 3*pieceSize + 1
	bothPaths(t, size, func(t *testing.T, d *memDisk, b Backend) {
		d.hook = func(c call) error {
			if c.off == 7 {
				return syscall.EIO
			}
			return nil
		}
		f := serve(t, b, Options{})
		f.greet(flagFixedNewstyle)
		first, second := f.attach(), f.attach()
		first.write(0, noise(long))
		first.do(header{cmd: cmdWrite, offset: size, length: 1}, statusNoSpace)
		first.do(header{cmd: cmdRead, offset: 7, length: 1}, statusIO)
		second.expectContent(0, noise(100))
		second.do(header{cmd: cmdFlush, length: 9}, statusOK)
		second.do(header{cmd: 99}, statusInvalid)
		second.do(header{cmd: cmdWriteZeroes, length: 5000}, statusOK)

		check := func(clients int) {
			t.Helper()
			if got := f.Stats().Clients; len(got) != clients {
				t.Errorf("clients: %v, want %d", got, clients)
			}
			for _, want := range []CommandStats{
				{Name: "READ", Requests: 2, Bytes: 100, Errors: map[string]uint64{"EIO": 1}},
				{Name: "WRITE", Requests: 2, Bytes: long, Errors: map[string]uint64{"ENOSPC": 1}},
				{Name: "FLUSH", Requests: 1},
				{Name: "TRIM"},
				{Name: "WRITE_ZEROES", Requests: 1, Bytes: 5000},
				{Name: "UNKNOWN", Requests: 1, Errors: map[string]uint64{"EINVAL": 1}},
			} {
				got := f.commandStats(want.Name)
				if got.Requests != want.Requests || got.Bytes != want.Bytes || !maps.Equal(got.Errors, want.Errors) {
					t.Errorf("got %+v, want %+v", got, want)
				}
			}
		}
		check(2)

		// The counts outlive the connection, and half a write adds nothing.
		first.send(header{cmd: cmdWrite, length: 100}, noise(50))
		first.Close()
		eventually(t, "the connection has ended", func() bool { return f.connCount() == 2 })
		check(1)
	})
}

func TestLatencyIsTheTimeInTheServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const bound, held = firstLatencyBound << 10, firstLatencyBound<<10 + time.Millisecond
		d := newMemDisk(blockSize)
		g := newGate(d, method("Sync"))
		defer g.open()
		server, connect := pipeServer(t, d, Options{})
		c := connect()
		c.info(optGo, "")
		time.Sleep(time.Hour) // idle time, which must not count

		c.send(header{cmd: cmdFlush}, nil)
		time.Sleep(held)
		g.open()
		c.expectReply(0, statusOK)
		synctest.Wait()

		s := (&fixture{Server: server}).commandStats("FLUSH")
		if s.Seconds != held.Seconds() || s.Within[bound] != 0 || s.Within[2*bound] != 1 {
			t.Errorf("held for %v: %+v", held, s)
		}
	})
}

func TestLatencyBucketsIncludeTheirBound(t *testing.T) {
	for i := range latencyBounds {
		if bound := firstLatencyBound << i; latencyBucket(bound) != i || latencyBucket(bound+1) != i+1 {
			t.Errorf("%v is not the last latency of bucket %d", bound, i)
		}
	}
	if latencyBucket(0) != 0 || latencyBucket(time.Hour) != latencyBounds {
		t.Error("the extremes are not in the outer buckets")
	}
}
