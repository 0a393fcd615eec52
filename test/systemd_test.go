package test

import (
	"encoding/json"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestUnitsPassVerify(t *testing.T) {
	dir := t.TempDir()
	args := []string{"verify", "--man=no"}
	for _, name := range []string{"thinbd@.service", "thinbd@.socket", "thinbd-attach@.service", "thinbd.target"} {
		unit := readFile(t, checkoutPath(t, "configs/"+name))
		// The program has to exist.
		text := strings.ReplaceAll(unit, "/usr/bin/thinbd", thinbdPath(t))
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
		args = append(args, filepath.Join(dir, strings.Replace(name, "@", "@nbd0", 1)))
	}
	// An unknown setting is only a warning, and the host's units may cause others.
	if r := try(t, "systemd-analyze", args...); r.status != 0 || strings.Contains(r.stdout+r.stderr, "thinbd") {
		t.Errorf("exit status %d\n%s%s", r.status, r.stdout, r.stderr)
	}
}

// systemd passes a restart on along each of these dependencies, and would unmount the file system.
func TestNoRestartReachesTheMount(t *testing.T) {
	binding := regexp.MustCompile(`(?m)^(Requires|Requisite|BindsTo|PartOf)=.*|^[^#\n]*x-systemd\.requires=.*`)
	for _, name := range []string{"thinbd-attach@.service", "thinbd.target", "fstab.attach"} {
		if line := binding.FindString(readFile(t, checkoutPath(t, "configs/"+name))); line != "" {
			t.Errorf("%s has %s", name, line)
		}
	}
}

func TestTheUnitsControlSocketIsMadeBesideTheFirst(t *testing.T) {
	dir := filepath.Dir(socketPath(t))
	t.Setenv("THINBD_RUNTIME_DIR", dir)
	t.Setenv("THINBD_UNIT_CONTROL", dir+"/disk.ctl")
	for _, first := range []string{"/other.ctl", "/disk.ctl"} {
		s := serve(t, newPath(t), "--size", "1M", "--control", dir+first)
		if named, bare := status(t, "--control", dir+"/disk.ctl").SizeBytes, status(t).SizeBytes; named != mib || bare != mib {
			t.Errorf("with %s, status reports %d bytes, and %d when given no socket", first, named, bare)
		}
		s.stop()
	}
}

func TestClientStartsItsOwnServer(t *testing.T) {
	disk := newPath(t)
	r := try(t, "nbdinfo", "--size", "--", "[", thinbdPath(t), "serve", disk, "--size", "1M", "]")
	if r.status != 0 || r.stdout != "1048576\n" || strings.Count(r.stderr, "listening") != 1 {
		t.Fatalf("want only the size, and only one listener: %+v", r)
	}
	if !inspect(t, disk).Clean {
		t.Error("the server did not stop cleanly")
	}
}

// activated is the command line of a server that is passed descriptor 3.
func activated(t *testing.T, args ...string) []string {
	t.Helper()
	return append([]string{"-c", `LISTEN_PID=$$ LISTEN_FDS=1 exec "$@"`, "sh", thinbdPath(t), "serve"}, args...)
}

func TestServesAsAUnit(t *testing.T) {
	socket, notices, disk := socketPath(t), socketPath(t), socketPath(t)+".img"
	runtimeDir := filepath.Dir(socketPath(t))
	t.Setenv("THINBD_RUNTIME_DIR", runtimeDir)

	manager, err := net.ListenPacket("unixgram", notices)
	must(t, err)
	defer manager.Close()
	must(t, manager.SetDeadline(time.Now().Add(patience)))
	expect := func(want string) {
		t.Helper()
		notice := make([]byte, 256)
		n, _, err := manager.ReadFrom(notice)
		if err != nil || string(notice[:n]) != want {
			t.Fatalf("got %q (%v), want %q", notice[:n], err, want)
		}
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: socket})
	must(t, err)
	defer listener.Close()
	passed, err := listener.File()
	must(t, err)
	defer passed.Close()

	config := filepath.Join(filepath.Dir(disk), "disk.toml")
	must(t, os.WriteFile(config, []byte("file = '"+filepath.Base(disk)+"'\nsize = '1m'\n"), 0o600))

	// The socket outlives a server, and serves the next.
	for range 2 {
		server := command(t, "sh", activated(t, "--config", config)...)
		server.ExtraFiles = []*os.File{passed}
		server.Env = append(os.Environ(), "NOTIFY_SOCKET="+notices, "THINBD_UNIT_CONTROL="+runtimeDir+"/disk.ctl")
		must(t, server.Start())
		expect("READY=1")
		if bare, named := status(t).SizeBytes, status(t, disk).SizeBytes; bare != mib || named != mib {
			t.Errorf("status reports %d bytes, and %d when given FILE", bare, named)
		}
		beside := command(t, thinbdPath(t), "status")
		beside.Dir = filepath.Dir(disk)
		if out, err := beside.CombinedOutput(); err != nil {
			t.Errorf("status in the volume's folder, which sees both sockets: %v: %s", err, out)
		}
		if size := runJSON[json.Number](t, "nbdinfo", "--size", "nbd+unix:///?socket="+socket); size != "1048576" {
			t.Errorf("the export has %s bytes", size)
		}
		must(t, server.Process.Signal(syscall.SIGTERM))
		expect("STOPPING=1")
		must(t, server.Wait())
	}
}

func TestActivationNeedsAListeningSocket(t *testing.T) {
	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	must(t, err)
	defer syscall.Close(pair[1])
	connected := os.NewFile(uintptr(pair[0]), "connected")
	defer connected.Close()

	disk := newPath(t)
	server := command(t, "sh", activated(t, disk, "--size", "1M")...)
	server.ExtraFiles = []*os.File{connected}
	if output, err := server.CombinedOutput(); err == nil || !strings.Contains(string(output), "Accept=no") {
		t.Errorf("got %v: %s", err, output)
	}
	if _, err := os.Stat(disk); err == nil {
		t.Error("the failed start left a volume")
	}
}

func TestAnErrorUnderTheUnitNamesTheMissingLine(t *testing.T) {
	dir := mountFS(t, "tmpfs", "tmpfs", "size=32m")
	thinbd(t, "create", dir+"/old.img", "--size", "1G")
	must(t, syscall.Mount("", dir, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, "")) // as ProtectSystem=strict does

	for _, underUnit := range []bool{false, true} {
		if underUnit {
			t.Setenv("THINBD_UNIT_CONTROL", socketPath(t))
		}
		for _, disk := range []string{dir + "/old.img", dir + "/new.img"} {
			r := try(t, thinbdPath(t), "serve", disk, "--size", "1G", "--unix", socketPath(t))
			if r.status != 1 || strings.Contains(r.stderr, "ReadWritePaths=") != underUnit {
				t.Errorf("under the unit: %v; got %+v", underUnit, r)
			}
		}
	}
	failsWith(t, 1, "the systemd unit hides", "serve", "/tmp/"+filepath.Base(dir)+"-missing/disk.img", "--unix", socketPath(t))
}
