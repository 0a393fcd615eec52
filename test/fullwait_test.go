package test

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
)

const writesWait = "writes are waiting for space"

func TestExt4WaitsForTheCapacityToBeRaised(t *testing.T) {
	slow(t)
	t.Parallel()
	s := serve(t, newPath(t), "--size", "1G", "--capacity", "32M", "--full-wait", "10m")
	runGuest(t, s, "fullwait.sh", []string{"64"}, map[string]func(){
		"full": func() {
			awaitHealth(s, "degraded", "waiting")
			thinbd(t, "capacity", s.disk, "256M")
		},
	})
	awaitHealth(s, "ok", "")
	s.stop()
	if got := inspect(t, s.disk); got.MappedBytes < 64*mib || !strings.Contains(s.log(), writesWait) {
		t.Errorf("afterwards: %+v", got)
	}
}

// waitingWriter starts a write of 8 MiB to a full volume, and returns once it
// waits. Its result comes on the channel.
func waitingWriter(s *server) <-chan string {
	s.t.Helper()
	writer, result := command(s.t, "qemu-io", qemuIOArgs(s.uri, []string{"write -P 2 1G 8M"})...), make(chan string, 1)
	go func() {
		out, _ := writer.CombinedOutput() // which tells of any failure
		result <- string(out)
	}()
	awaitHealth(s, "degraded", "waiting")
	return result
}

func TestWritesWaitForSpace(t *testing.T) {
	parallelCases(t, map[string]func(*server, string){
		"a trim":           func(s *server, _ string) { qemuIO(s.t, s.uri, "discard 1M 15M") },
		"room on the host": func(s *server, dir string) { removeHog(s.t, dir) },
	}, func(t *testing.T, makeRoom func(*server, string)) {
		dir := newExt4(t)
		s := serveOn(t, dir, "--full-wait", "10m")
		qemuIO(t, s.uri, "write -P 1 0 16M", "flush")
		leaveRoom(t, dir, 2*mib)
		result := waitingWriter(s)
		qemuIO(t, s.uri, "write -P 3 0 1M", "flush", "read -P 1 1M 15M")

		makeRoom(s, dir)
		if out := <-result; !strings.Contains(out, fmt.Sprint("wrote ", 8*mib)) {
			t.Fatalf("the write: %s", out)
		}
		qemuIO(t, s.uri, "read -P 3 0 1M", "read -P 2 1G 8M")
		awaitHealth(s, "ok", "")
		awaitLogged(s, writesWait)
	})
}

func TestAWaitForSpaceEnds(t *testing.T) {
	t.Run("when its time is up", func(t *testing.T) {
		t.Parallel()
		s := serveOn(t, t.TempDir(), "--capacity", "4M", "--full-wait", "200ms")
		if r := tryQemuIO(t, s.uri, "write 0 8M"); !strings.Contains(r.stdout, "No space left") {
			t.Errorf("the write: %+v", r)
		}
		awaitLogged(s, writesWait)
	})
	t.Run("when the server stops", func(t *testing.T) {
		t.Parallel()
		s := serveOn(t, t.TempDir(), "--capacity", "4M", "--full-wait", "1h")
		result := waitingWriter(s)
		s.stopWith(syscall.SIGTERM)
		if out := <-result; !strings.Contains(out, "write failed") || strings.Contains(out, "No space") {
			t.Errorf("the write should have lost its connection: %s", out)
		}
		if !strings.Contains(s.log(), "dropped a waiting write") {
			t.Error("the log does not tell of the lost write")
		}
		inspect(t, s.disk)
	})
}
