package test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// exportNames lists a server's exports, with "(ro)" after each that is read-only.
func exportNames(s *server) string {
	s.t.Helper()
	type export struct {
		Name     string `json:"export-name"`
		ReadOnly bool   `json:"is_read_only"`
	}
	var names []string
	for _, e := range runJSON[struct{ Exports []export }](s.t, "nbdinfo", "--list", "--json", s.export("")).Exports {
		if e.ReadOnly {
			e.Name += "(ro)"
		}
		names = append(names, e.Name)
	}
	return strings.Join(names, " ")
}

func expectExports(s *server, want string) {
	s.t.Helper()
	if got := exportNames(s); got != want {
		s.t.Errorf("the exports are %q, want %q", got, want)
	}
}

// refusalOf returns what QEMU is told of an export, with NAME for its name.
func refusalOf(s *server, name string) string {
	s.t.Helper()
	r := tryQemuIO(s.t, s.export(name), "read 0 512")
	if r.status == 0 || !strings.Contains(r.stderr, "no export is named") {
		s.t.Errorf("opening %q: %+v", name, r)
	}
	return strings.ReplaceAll(r.stderr, name, "NAME")
}

func TestEveryDiskAndSnapshotIsAnExport(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "1M")
	qemuIO(t, s.uri, "write -P 1 0 64k")
	thinbd(t, "snapshot", s.disk, "default@s")
	thinbd(t, "clone", s.disk, "default@s", "a")
	qemuIO(t, s.export("a"), "write -P 2 64k 64k")
	expectExports(s, "a default default@s(ro)")
	for name, want := range map[string]string{"a": "131072", "default@s": "65536"} {
		if got := strings.Fields(run(t, "nbdinfo", "--map", s.export(name))); got[1] != want || got[3] != "data" {
			t.Errorf("the map of %s is %q", name, got)
		}
	}
	const eperm = 1
	if got := s.attachTo("default@s").write(0, []byte{9}); got != eperm {
		t.Errorf("a write to the snapshot got error %d", got)
	}
	s.expectContent("default@s", "read -P 1 0 64k", "read -P 0 64k 64k")
	refusalOf(s, "missing")
	refusalOf(s, "not%20a%20name")
	s.expectMetrics("thinbd_volume_disks 2\n", "thinbd_volume_snapshots 1\n", "thinbd_volume_data_bytes 131072\n", "thinbd_volume_mapped_bytes 65536\n")

	// nbdinfo asks about each in one handshake, with more options than one export is allowed.
	clones := []string{"clone", s.disk, "a"}
	for i := range 300 {
		clones = append(clones, fmt.Sprint("vm", i))
	}
	thinbd(t, clones...)
	if got := len(strings.Fields(exportNames(s))); got != 303 {
		t.Errorf("nbdinfo lists %d exports", got)
	}
}

func TestExportsLimitsWhatClientsSee(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	thinbd(t, "create", path, "--size", "1M")
	thinbd(t, "clone", path, "default", "vm1", "vm2", "secret")
	thinbd(t, "snapshot", path, "default@v1", "vm1@s")
	config := filepath.Join(t.TempDir(), "thinbd.toml")
	must(t, os.WriteFile(config, []byte(`exports = ["vm?", "default@*"]`), 0o600))

	for _, flags := range [][]string{{"--exports", "vm?,default@*"}, {"--exports", "vm[0-9]", "--exports", "*@v1"}, {"--config", config}} {
		s := serve(t, path, append(flags, "--name", "alias")...)
		expectExports(s, "default@v1(ro) vm1 vm2")
		missing := refusalOf(s, "missing")
		for _, name := range []string{"secret", "default", "alias", "vm1@s"} {
			if got := refusalOf(s, name); got != missing {
				t.Errorf("%s is refused with %q, and a missing name with %q", name, got, missing)
			}
		}
		refusalOf(s, "")
		nbdinfo(t, s.uri) // the banner shows one that works
		s.stop()
	}
}

func TestNameNeverReachesAnotherDisk(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "1M", "--name", "vm")
	thinbd(t, "add", s.disk, "a", "--size", "2M")
	expectExports(s, "a vm")
	failsWith(t, 1, "--name", "add", s.disk, "vm", "--size", "1M")
	failsWith(t, 1, "--name", "clone", s.disk, "a", "vm")
	failsWith(t, 1, "--name", "rename", s.disk, "a", "vm")
	s.stop()
	failsWith(t, 1, "leave out --name", "serve", s.disk, "--unix", s.socket, "--name", "a", "--log-level", "error")

	s = serve(t, s.disk, "--name", "vm@s")
	thinbd(t, "snapshot", s.disk, "a@s")
	failsWith(t, 1, "--name", "rename", s.disk, "a", "vm")
}

func TestServingAVolumeWithNoDisk(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	thinbd(t, "create", path)
	refused(t, path, 1, `no disk named "default"`, "serve", path, "--unix", socketPath(t), "--size", "1M")
	s := serve(t, path)
	if got := s.printed("Exports"); !strings.Contains(got, "thinbd add") {
		t.Errorf("the banner says %q", got)
	}
	for _, command := range []string{"status", "info"} {
		if got := run(t, thinbdPath(t), command, path); !strings.Contains(got, "0 disks") || strings.Contains(got, "NaN") {
			t.Errorf("%s says:\n%s", command, got)
		}
	}
	thinbd(t, "cache", "advise", path)
	failsWith(t, 1, "default does not exist", "grow", path, "2M")
	refusalOf(s, "")

	thinbd(t, "add", path, "a", "--size", "1M")
	qemuIO(t, s.export("a"), "write -P 1 0 4k")
	s.restart()
	qemuIO(t, s.uri, "read -P 1 0 4k")
}
