package test

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
)

// setCapacity demands that the command succeeds, and leaves that capacity.
func setCapacity(t *testing.T, disk, size string, want int64, flags ...string) (stdout string) {
	t.Helper()
	stdout = run(t, thinbdPath(t), append([]string{"capacity", disk, size}, flags...)...)
	info := runJSON[volumeInfo](t, thinbdPath(t), append([]string{"info", disk, "--json"}, flags...)...)
	if info.CapacityBytes != want {
		t.Fatalf("after %q the capacity is %d, want %d", stdout, info.CapacityBytes, want)
	}
	return stdout
}

func assertNoSpace(t *testing.T, s *server, write string) {
	t.Helper()
	if r := tryQemuIO(t, s.uri, write); !strings.Contains(r.stdout+r.stderr, "No space left") {
		t.Fatalf("%s: want ENOSPC, got %+v", write, r)
	}
}

func TestRaisingTheCapacityLetsWritesResume(t *testing.T) {
	t.Parallel()
	c := serveCramped(t, newPath(t), "--capacity", "12M")
	c.fill()
	c.expectHealth("degraded", "thinbd capacity")
	if out := setCapacity(t, c.disk, "64M", 64*mib); !strings.Contains(out, "from 12 MiB to 64 MiB") || !strings.Contains(out, "--capacity") {
		t.Errorf("the output is %q", out)
	}
	c.expectHealth("ok", "")
	c.model.write(c.server, c.fresh(2000))

	c.kill()
	if got := inspect(t, c.disk); got.CapacityBytes != 64*mib || got.UsedBytes <= 12*mib {
		t.Errorf("after a kill: %+v", got)
	}
	c.start()
	c.finish()
}

func TestLoweringAndRemovingTheCapacity(t *testing.T) {
	parallelCases(t, map[string]bool{"served": true, "stopped": false}, func(t *testing.T, served bool) {
		s := serve(t, newPath(t), "--size", "1G")
		// change kills the server after the change, or else before it.
		change := func(size string, want int64) {
			t.Helper()
			if !served {
				s.kill()
			}
			setCapacity(t, s.disk, size, want)
			if served {
				s.kill()
			}
			if got := inspect(t, s.disk).CapacityBytes; got != want {
				t.Fatalf("the volume has a capacity of %d, want %d", got, want)
			}
			s.start()
		}
		qemuIO(t, s.uri, "write -P 1 0 32M", "write -P 2 32M 4M", "flush")
		failsWith(t, 1, "that it uses", "capacity", s.disk, "24M")

		qemuIO(t, s.uri, "discard 0 32M", "flush")
		change("24MB", 24_000_000/blockSize*blockSize)
		assertNoSpace(t, s, "write -P 3 0 32M")

		change("none", 0)
		qemuIO(t, s.uri, "write -P 3 0 32M", "read -P 3 0 32M", "read -P 2 32M 4M")
	})
}

func TestARefusedCapacityChangesNothing(t *testing.T) {
	t.Parallel()
	disk, socket := newPath(t), socketPath(t)
	s := serve(t, disk, "--size", "1G", "--capacity", "64M", "--control", socket)
	qemuIO(t, s.uri, "write -P 1 0 8M", "flush")
	setCapacity(t, disk, "64M", 64*mib, "--control", socket)
	refuseAll := func() {
		t.Helper()
		refused(t, disk, 1, "that it uses", "capacity", disk, "8M", "--control", socket)
		for size, cause := range map[string]string{"0": "give none", "512K": "1 MiB", "257T": "256 TiB", "lots": "not a size"} {
			refused(t, disk, 2, cause, "capacity", disk, size)
		}
	}
	put := func(size int64, code int, cause string) {
		t.Helper()
		got, reply := request(t, "unix", socket, http.MethodPut, "/v1/capacity", fmt.Sprintf(`{"size_bytes": %d}`, size))
		if got != code || !strings.Contains(reply, cause) {
			t.Errorf("a capacity of %d got %d %s; want %d with %q", size, got, reply, code, cause)
		}
	}
	refuseAll()
	put(8*mib, 400, "used")
	put(1, 400, "1 MiB")
	put(257*tib, 400, "256 TiB")
	put(0, 200, `"capacity_bytes":0,`)
	put(64*mib, 200, `"capacity_bytes":67108864,`)
	s.kill()
	refuseAll()

	serve(t, disk, "--read-only", "--control", socket)
	refused(t, disk, 1, "--read-only", "capacity", disk, "128M")
	put(128*mib, 409, "--read-only")
	failsWith(t, 2, "SIZE is missing", "capacity", disk)
	failsWith(t, 1, "no such file", "capacity", newPath(t), "1G")
}

func TestCapacityTakesInAGrownDevice(t *testing.T) {
	parallelCases(t, map[string]bool{"served": true, "stopped": false}, func(t *testing.T, served bool) {
		device := loopDevice(t, 16*mib)
		thinbd(t, "create", device, "--size", "1G")
		s := serve(t, device)
		qemuIO(t, s.uri, "write -P 1 0 4M", "flush")
		assertNoSpace(t, s, "write -P 2 4M 24M")
		if served {
			failsWith(t, 1, "more than the device's", "capacity", device, "64M")
		} else {
			s.stop()
			refused(t, device, 1, "more than the device's", "capacity", device, "64M")
		}

		file := strings.TrimSpace(run(t, "losetup", "--noheadings", "--output", "BACK-FILE", device))
		must(t, os.Truncate(file, 64*mib))
		run(t, "losetup", "--set-capacity", device)
		if out := setCapacity(t, device, "none", 64*mib); !strings.Contains(out, "64 MiB, all of the device") {
			t.Errorf("the output is %q", out)
		}
		if !served {
			s.start()
		}
		qemuIO(t, s.uri, "write -P 2 4M 24M", "flush")
		s.kill()
		inspect(t, device)
		s.start()
		qemuIO(t, s.uri, "read -P 1 0 4M", "read -P 2 4M 24M")
		s.stop()
	})
}
