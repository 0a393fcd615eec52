package test

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// exportSize returns the size that a new connection sees.
func exportSize(t *testing.T, s *server) int64 {
	t.Helper()
	return runJSON[int64](t, "nbdinfo", "--size", s.uri)
}

func TestGrow(t *testing.T) {
	path := newPath(t)
	s := serve(t, path, "--size", "1M")
	size := func(want int64) {
		t.Helper()
		if got := exportSize(t, s); got != want {
			t.Fatalf("a new connection sees %d bytes, want %d", got, want)
		}
	}
	qemuIO(t, s.uri, "write -P 1 0 1M")

	thinbd(t, "grow", path, "2M")
	size(2 * mib)
	qemuIO(t, s.uri, "read -P 1 0 1M", "read -P 0 1M 1M", "write -P 2 1M 1M", "flush")
	if code, reply := request(t, "unix", s.printed("Control"), "PUT", "/v1/size", `{"size_bytes": 4096}`); code != 400 || !strings.Contains(reply, "cannot shrink") {
		t.Errorf("a smaller size got %d %s", code, reply)
	}

	s.kill()
	thinbd(t, "grow", path, "3M")
	s = serve(t, path, "--read-only")
	size(3 * mib)

	refused(t, path, 1, "--read-only", "grow", path, "4M")
	refused(t, path, 1, "cannot shrink", "grow", path, "1M")
	refused(t, path, 2, "1 PiB", "grow", path, "2P")
	refused(t, path, 2, "SIZE", "grow", path, "big")
	s.stop()
	s = serve(t, path)
	qemuIO(t, s.uri, "read -P 1 0 1M", "read -P 2 1M 1M", "read -P 0 2M 1M")
}

func TestGrowRefusesAnotherVolumesServer(t *testing.T) {
	mine, other := serve(t, newPath(t), "--size", "1M"), serve(t, newPath(t), "--size", "1M")
	must(t, os.Rename(other.disk, other.disk+".moved"))
	r := try(t, thinbdPath(t), "grow", mine.disk, "2M", "--control", other.printed("Control"))
	if size := exportSize(t, other); r.status != 1 || size != mib {
		t.Errorf("the other disk has %d bytes, after %+v", size, r)
	}
	must(t, os.Rename(other.disk+".moved", other.disk))
}

func TestGrowRefusesTheServerOfAFormerName(t *testing.T) {
	former, present := serve(t, newPath(t), "--size", "1M"), serve(t, newPath(t), "--size", "1M")
	swap := func() {
		must(t, unix.Renameat2(unix.AT_FDCWD, former.disk, unix.AT_FDCWD, present.disk, unix.RENAME_EXCHANGE))
	}
	swap()
	defer swap()
	failsWith(t, 1, "does not serve", "grow", former.disk, "2M")
	thinbd(t, "grow", former.disk, "3M", "--control", present.printed("Control"))
	for s, want := range map[*server]int64{former: mib, present: 3 * mib} {
		if size := exportSize(t, s); size != want {
			t.Errorf("the disk first named %s has %d bytes, want %d", s.disk, size, want)
		}
	}
}
