package test

import (
	"encoding/binary"
	"strings"
	"testing"
	"time"
)

// listedDisk is an element of "thinbd list --json".
type listedDisk struct {
	Name, Kind, ID, Origin string
	Created                time.Time
	SizeBytes              int64 `json:"size_bytes"`
	MappedBytes            int64 `json:"mapped_bytes"`
	UniqueBytes            int64 `json:"unique_bytes"`
	Clients                int
}

func list(t *testing.T, path string, flags ...string) []listedDisk {
	t.Helper()
	return runJSON[[]listedDisk](t, thinbdPath(t), append([]string{"list", path, "--json"}, flags...)...)
}

func listed(t *testing.T, path, name string) listedDisk {
	t.Helper()
	for _, d := range list(t, path) {
		if d.Name == name {
			return d
		}
	}
	t.Fatalf("%s is not listed", name)
	return listedDisk{}
}

// expectNames demands that list gives these names, separated by spaces.
func expectNames(t *testing.T, path, want string, flags ...string) {
	t.Helper()
	var names []string
	for _, d := range list(t, path, flags...) {
		names = append(names, d.Name)
	}
	if got := strings.Join(names, " "); got != want {
		t.Fatalf("the volume has %q, want %q", got, want)
	}
}

// deleteFreeing returns what "thinbd delete" says that it frees.
func deleteFreeing(t *testing.T, path string, args ...string) int64 {
	t.Helper()
	return runJSON[struct {
		FreedBytes int64 `json:"freed_bytes"`
	}](t, thinbdPath(t), append([]string{"delete", path, "--json"}, args...)...).FreedBytes
}

// export returns the URI of a disk or snapshot on the server's unix socket.
func (s *server) export(name string) string { return "nbd+unix:///" + name + "?socket=" + s.socket }

// expectContent runs qemu-io's read commands on an export, which may be a snapshot.
func (s *server) expectContent(name string, reads ...string) {
	s.t.Helper()
	run(s.t, "qemu-io", append(qemuIOArgs(s.export(name), reads), "--read-only")...)
}

// attachTo connects this process to an export.
func (s *server) attachTo(name string) *rawClient {
	s.t.Helper()
	c := dialRaw(s.t, s)
	c.send([]byte{0, 0, 0, 3})
	c.option(nbdOptGo, append(binary.BigEndian.AppendUint32(nil, uint32(len(name))), name+"\x00\x00"...))
	return c
}

// servedOrNot runs a test on a new volume twice: with its server running, and
// with a server only inside withServer.
func servedOrNot(t *testing.T, size string, test func(t *testing.T, s *server, withServer func(func()))) {
	parallelCases(t, map[string]bool{"served": true, "not served": false}, func(t *testing.T, served bool) {
		s := serve(t, newPath(t), "--size", size)
		s.args = []string{"serve", s.disk, "--unix", s.socket}
		if served {
			test(t, s, func(use func()) { use() })
			s.stop()
		} else {
			s.stop()
			test(t, s, func(use func()) {
				s.start()
				use()
				s.stop()
			})
		}
		inspect(t, s.disk)
	})
}
