package test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// fakeSystemd stands in for systemctl and deb-systemd-invoke. It lists a unit for
// each name in $INSTANCES, notes restarts, and fails that of the instance "broken".
const fakeSystemd = `#!/bin/sh
case $1 in
daemon-reload) [ -z "$NO_SYSTEMD" ] ;;
list-units) for name in $INSTANCES; do echo "thinbd@$name.service loaded active running thinbd disk $name"; done ;;
try-restart) echo "$2" >>"$(dirname "$0")/restarted"; [ "$2" != thinbd@broken.service ] ;;
*) echo "unexpected: $*" >&2; exit 1 ;;
esac
`

// postinst runs the script as version 2.0.0 of the package, and returns what it
// has printed and which units it has restarted.
func postinst(t *testing.T, args ...string) (output, restarted string) {
	t.Helper()
	needTools(t, "dpkg")
	bin := t.TempDir()
	script := strings.ReplaceAll(readFile(t, checkoutPath(t, "packaging/postinst")), "@VERSION@", "2.0.0")
	for name, text := range map[string]string{"systemctl": fakeSystemd, "deb-systemd-invoke": fakeSystemd, "postinst": script} {
		must(t, os.WriteFile(filepath.Join(bin, name), []byte(text), 0o755))
	}
	must(t, os.Symlink(thinbdPath(t), filepath.Join(bin, "thinbd")))
	t.Setenv("PATH", bin+":"+os.Getenv("PATH"))
	r := try(t, "sh", append([]string{filepath.Join(bin, "postinst")}, args...)...)
	if r.status != 0 {
		t.Fatalf("dpkg would fail: %+v", r)
	}
	units, err := os.ReadFile(filepath.Join(bin, "restarted"))
	if !errors.Is(err, fs.ErrNotExist) {
		must(t, err)
	}
	return r.stdout + r.stderr, strings.Join(strings.Fields(string(units)), " ")
}

// serveInstance starts a server with the control socket that thinbd@NAME would have.
func serveInstance(t *testing.T, name string, flags ...string) *server {
	t.Helper()
	disk := newPath(t)
	thinbd(t, "create", disk, "--size", "1M")
	socket := filepath.Join(os.Getenv("THINBD_RUNTIME_DIR"), name+".ctl")
	return serveUnder(t, []string{"env", "THINBD_UNIT_CONTROL=" + socket}, disk, flags...)
}

func TestAnUpgradeRestartsOnlyWhatIsSafe(t *testing.T) {
	t.Setenv("THINBD_RUNTIME_DIR", filepath.Dir(socketPath(t)))
	t.Setenv("INSTANCES", "broken idle kept mixed orphan reader silent")
	serveInstance(t, "broken")
	serveInstance(t, "idle")
	dialKeeper(t, serveInstance(t, "kept"), `"address": a label`)
	dialKeeper(t, serveInstance(t, "reader", "--read-only"), "/dev/nbd1")
	host, err := os.Hostname()
	must(t, err)
	dialKeeper(t, serveInstance(t, "orphan"), "/dev/nbd99999 on "+host)
	mixed := serveInstance(t, "mixed")
	dialKeeper(t, mixed, "/dev/nbd2")
	plain := dialRaw(t, mixed)
	plain.attach(nil, false)
	plain.write(0, []byte{1})

	output, restarted := postinst(t, "configure", "1.0.0")
	if restarted != "thinbd@broken.service thinbd@idle.service thinbd@kept.service" {
		t.Errorf("it restarted %q:\n%s", restarted, output)
	}
	for _, want := range []string{
		"thinbd@broken.service did not start again",
		"thinbd@mixed.service still runs the old version, because it has clients that may not reconnect",
		"then run: systemctl restart thinbd@mixed.service",
		"thinbd@orphan.service still runs the old version, because /dev/nbd99999 would not reconnect",
		"thinbd@reader.service still runs the old version, because it is read-only",
		"thinbd@silent.service still runs the old version, because it does not say",
	} {
		if !strings.Contains(output, want) {
			t.Errorf("want %q in:\n%s", want, output)
		}
	}
}

func TestOnlyAnUpgradeRestartsServers(t *testing.T) {
	t.Setenv("THINBD_RUNTIME_DIR", filepath.Dir(socketPath(t)))
	t.Setenv("INSTANCES", "idle")
	serveInstance(t, "idle")
	for name, c := range map[string]struct{ action, from, variable string }{
		"first install":  {"configure", "", ""},
		"downgrade":      {"configure", "2.1.0", ""},
		"failed upgrade": {"abort-upgrade", "1.0.0", ""},
		"no systemd":     {"configure", "1.0.0", "NO_SYSTEMD"},
		"another root":   {"configure", "1.0.0", "DPKG_ROOT"},
	} {
		t.Run(name, func(t *testing.T) {
			if c.variable != "" {
				t.Setenv(c.variable, t.TempDir())
			}
			if output, restarted := postinst(t, c.action, c.from); restarted != "" {
				t.Errorf("it restarted %q:\n%s", restarted, output)
			}
		})
	}
}
