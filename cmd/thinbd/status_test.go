package main

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/thinbd/thinbd/internal/daemon/control"
)

func TestStatusScreen(t *testing.T) {
	s := control.Status{
		Info: control.Info{
			SizeBytes: 1 << 40, MappedBytes: 96 << 30, UsedBytes: 97 << 30, CapacityBytes: 100 << 30,
			HostBytes: 98 << 30, Extents: 5000000, TreePages: 32768, Disks: 1, AllTreePages: 32768,
		},
		File: "/srv/disk.img", Health: control.Degraded, Problems: []string{"nearly full"},
		Caveat: "the host copies on write", WaitingWrites: 2,
		Clients: []control.Connection{
			{Address: "192.0.2.1:1", Disk: "vm1"}, {Address: "192.0.2.1:2", Disk: "vm1"},
			{Address: "unix", Disk: "default", Label: "/dev/nbd0 on myhost"},
		},
		Cache: control.Cache{
			SizeBytes: 64 << 20, FromBytes: 32 << 20, TargetBytes: 160 << 20, Resizing: true,
			Hits: 99999, Misses: 1, DirtyPages: 2048,
		},
		Recent: control.Recent{
			Seconds: 10.7, Requests: 2140, IOPS: 200, ReadIOPS: 199.4, WriteIOPS: 0.5,
			LatencyMean: new(120e-6), LatencyP99: new(2048e-6), Hits: 1500, Misses: 500,
		},
	}
	const want = `Volume     /srv/disk.img, writable, up 2d 2h
Health     DEGRADED
           nearly full
Note       the host copies on write; so a full host may stop the volume, as "Hosts" in durability.md explains
Clients    3 connections from 192.0.2.1, the unix socket
           default  /dev/nbd0 on myhost, from the unix socket
           vm1      2 connections from 192.0.2.1
Waiting    2 writes

Size       1 TiB
Mapped     96 GiB      [#...................]   9.3% of the disk
Used       97 GiB      [###################.]  97.0% of the capacity of 100 GiB
On host    98 GiB

Map        128 MiB     5000000 extents
Cache      64 MiB      [##########..........]  50.0% of the map fits
Resize to  160 MiB     [#####...............]  25.0% done
Hits       99999       [###################.]  99.9% of lookups since start
Dirty      8 MiB       [##..................]  12.5% of the cache

Recent     2140 requests in the last 10 s
IOPS       200         199 reads and 0.5 writes a second
Latency    120 µs      on average; 99% within 2.0 ms
Hits       1500        [###############.....]  75.0% of lookups in the last 10 s
`
	if got := statusScreen(s, s.Started.Add(50*time.Hour), false); got != want {
		t.Errorf("got:\n%s", got)
	}
}

func TestStatusKeepsTheListOfClientsShort(t *testing.T) {
	var ofOlderServer, many screen
	ofOlderServer.clients([]control.Connection{{Address: "unix"}})
	if got := ofOlderServer.String(); got != "Clients    1 connection from the unix socket\n" {
		t.Errorf("with no disk named:\n%s", got)
	}
	var clients []control.Connection
	for i := range maxClientsShown + 5 {
		clients = append(clients, control.Connection{Address: "unix", Disk: fmt.Sprint("vm", i)})
	}
	many.clients(clients)
	if got := many.String(); strings.Count(got, "\n") != maxClientsShown+2 || !strings.Contains(got, "and 5 more") {
		t.Errorf("with many disks:\n%s", got)
	}
}

func TestClipCountsWrappedLines(t *testing.T) {
	const screen = "1234\n\n12345\nlast\n"
	for height, want := range map[int]string{1: "1234\n", 3: "1234\n\n", 4: "1234\n\n12345\n", 5: screen} {
		if got := clip(screen, 4, height); got != want {
			t.Errorf("in %d rows: %q, want %q", height, got, want)
		}
	}
}
