package daemon

import (
	"bytes"
	"context"
	"encoding/hex"
	"io"
	"net"
	"os"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/thinbd/thinbd/internal/daemon/control"
	"github.com/thinbd/thinbd/internal/daemon/volumefile"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestStartServeAndStop(t *testing.T) {
	defer goleak.VerifyNone(t)
	t.Chdir(t.TempDir())
	c := DefaultConfig()
	c.File, c.Sizes.Disk.Bytes, c.Unix, c.Control = "disk.img", 1<<20, "nbd", "control"
	s, err := New(c)
	must(t, err)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	ready, done := make(chan Endpoints), make(chan error, 1)
	go func() { done <- s.Run(ctx, func(at Endpoints) { ready <- at }) }()
	var at Endpoints
	select {
	case at = <-ready:
	case err := <-done:
		t.Fatalf("it did not start: %v", err)
	}

	conn, err := net.Dial("unix", at.NBD[0].String())
	must(t, err)
	defer conn.Close()
	const (
		handshake = "00000003 49484156454f5054 00000001 00000000"                   // no zeroes; NBD_OPT_EXPORT_NAME of ""
		write     = "25609513 0000 0001 0000000000000007 0000000000000000 00000001" // of one byte, with handle 7
		greeting  = "4e42444d41474943 49484156454f5054 0003 0000000000100000"       // with the disk's size
		success   = "67446698 00000000 0000000000000007"
	)
	decode := func(text string) []byte {
		data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
		must(t, err)
		return data
	}
	_, err = conn.Write(decode(handshake + write + "ff"))
	must(t, err)
	reply := make([]byte, len(decode(greeting+"0000"+success))) // the export's flags lie between
	_, err = io.ReadFull(conn, reply)
	if err != nil || !bytes.HasPrefix(reply, decode(greeting)) || !bytes.HasSuffix(reply, decode(success)) {
		t.Fatalf("got %x (%v)", reply, err)
	}
	status, err := control.NewClient(at.Control.String()).Status(ctx)
	if err != nil || len(status.Clients) != 1 || status.MappedBytes != 4096 {
		t.Errorf("got %+v (%v)", status, err)
	}

	stop()
	must(t, <-done)
	if stats, err := volumefile.Peek(c.File); err != nil || !stats.Clean || stats.MappedBytes != 4096 {
		t.Errorf("it left %+v (%v)", stats, err)
	}
	if files, err := os.ReadDir("."); err != nil || len(files) != 1 {
		t.Errorf("it left %v (%v), want only the volume", files, err)
	}
}

func TestListenDefaultsToLoopbackUnlessUnix(t *testing.T) {
	for want, c := range map[string]Config{"127.0.0.1:10809": {}, "": {Unix: "s"}, "[::1]:1": {Unix: "s", Listen: "[::1]:1"}} {
		if got := c.tcpAddress(); got != want {
			t.Errorf("listens on %q, want %q", got, want)
		}
	}
}
