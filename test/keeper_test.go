package test

import (
	"errors"
	"io"
	"strings"
	"testing"
)

// dialKeeper returns a client that has promised to reconnect, once the server counts it.
func dialKeeper(t *testing.T, s *server, label string) *rawClient {
	t.Helper()
	const nbdOptKeeper = 0x7468696e
	c := dialRaw(t, s)
	c.send([]byte{0, 0, 0, 3})
	c.option(nbdOptKeeper, []byte("a sixteen-byte t"+label))
	c.option(nbdOptGo, make([]byte, 6))
	c.send(rawRequest(nbdRead, 0, 0))
	c.receive(16)
	return c
}

func TestAKeeperIsNamedAndReconnectsAfterAGrow(t *testing.T) {
	disk := newPath(t)
	s := serve(t, disk, "--size", "1M", "--name", "main")
	keeper, plain := dialKeeper(t, s, "/dev/nbd0 on myhost"), dialRaw(t, s)
	plain.attach(nil, false)
	if got := run(t, thinbdPath(t), "status", disk); !strings.Contains(got, "default  /dev/nbd0 on myhost, from the unix socket") {
		t.Errorf("status does not name the keeper:\n%s", got)
	}
	failsWith(t, 1, "/dev/nbd0 on myhost", "delete", disk, "default")

	thinbd(t, "grow", disk, "2M")
	if _, err := keeper.stream.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the keeper's connection did not end: %v", err)
	}
	if errno := plain.write(0, []byte{1}); errno != 0 {
		t.Errorf("the other client got error %d", errno)
	}
	if errno := dialKeeper(t, s, "again").write(mib, []byte{1}); errno != 0 {
		t.Errorf("a write to the new part got error %d", errno)
	}
}
