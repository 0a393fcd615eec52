package test

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// guestFiles returns a folder for NBD_GUEST_FILES that puts thinbd in the guest.
func guestFiles(t *testing.T) string {
	t.Helper()
	root := t.TempDir()
	must(t, os.MkdirAll(filepath.Join(root, "usr/bin"), 0o755))
	run(t, "cp", thinbdPath(t), filepath.Join(root, "usr/bin"))
	return root
}

// restartSteps returns as many steps as THINBD_RESTARTS asks for, of which every other is a kill.
func restartSteps(t *testing.T) (steps []string) {
	t.Helper()
	n, err := strconv.Atoi(cmp.Or(os.Getenv("THINBD_RESTARTS"), "4"))
	must(t, err)
	for i := range n {
		steps = append(steps, []string{"kill", "stop"}[i%2])
	}
	return steps
}

func TestAMountOutlastsRestarts(t *testing.T) {
	slow(t)
	parallelCases(t, map[string]string{"oldest": "6.1", "newest": "6.12"}, func(t *testing.T, version string) {
		s := serve(t, newPath(t), "--size", "4G")
		runGuest(t, s, "restarts.sh", restartSteps(t), map[string]func(){
			"stop": s.restart,
			"kill": func() {
				s.kill()
				s.start()
			},
			"damage": func() { t.Error("the guest found damage") },
			"error":  func() { t.Error("the guest had I/O errors") },
		}, "NBD_GUEST_KERNEL="+version, "NBD_GUEST_FILES="+guestFiles(t))
		s.stop()
		inspect(t, s.disk)
	})
}

// The server loses its unflushed records at each kill, and a proxy hides that from the keeper.
func TestTheRestartTestFindsLostWrites(t *testing.T) {
	slow(t)
	t.Parallel()
	runtimeDir := filepath.Dir(socketPath(t))
	s := serveUnder(t, []string{"env", "THINBD_RUNTIME_DIR=" + runtimeDir}, newPath(t), "--size", "4G")
	damaged := false
	runGuest(t, &server{socket: pinDescription(t, s.socket)}, "restarts.sh", []string{"kill", "kill", "kill"}, map[string]func(){
		"kill": func() {
			s.kill()
			tails, err := filepath.Glob(filepath.Join(runtimeDir, "*.tail"))
			if err != nil || len(tails) != 1 {
				t.Fatalf("the server's shared memory is %q (%v)", tails, err)
			}
			must(t, os.Remove(tails[0]))
			s.start()
		},
		"damage": func() { damaged = true },
		"error":  func() { t.Error("the guest had I/O errors, so the loss was not a silent one") },
	}, "NBD_GUEST_FILES="+guestFiles(t))
	if !damaged {
		t.Error("the guest found no damage")
	}
}

func TestTheLifeOfAnAttachedDevice(t *testing.T) {
	slow(t)
	t.Parallel()
	needTools(t, "qemu-nbd")
	files := guestFiles(t)
	run(t, "cp", "-r", string(newPKI(t)), files)

	image, socket := newPath(t), socketPath(t)
	must(t, os.WriteFile(image, make([]byte, mib), 0o600))
	other := command(t, "qemu-nbd", "--format=raw", "--socket", socket, image)
	must(t, other.Start())
	t.Cleanup(func() { _ = other.Wait() }) // it is killed
	waitForFile(t, socket)

	runGuest(t, &server{socket: socket}, "keeper.sh", nil, map[string]func(){
		"stop": func() { must(t, other.Process.Kill()) },
	}, fmt.Sprint("NBD_GUEST_KERNEL=", cmp.Or(os.Getenv("NBD_GUEST_KERNEL"), "6.12")), "NBD_GUEST_FILES="+files)
	if !strings.HasPrefix(readFile(t, image), "written\n") {
		t.Error("the guest's write did not reach qemu-nbd")
	}
}

func TestAttachAndDetachRefuseWrongUsage(t *testing.T) {
	for line, cause := range map[string]string{
		"attach":                                  "FILE or URI is missing",
		"attach a.img b c":                        `unexpected argument "c"`,
		"attach a.img --timeout 0":                "out of range",
		"attach a.img --device /dev/sda":          "such as /dev/nbd0",
		"attach http://localhost":                 `the scheme "http"`,
		"attach nbd+unix:///a?socket=s b":         "give only one",
		"attach nbd+unix://?socket=s --control s": "--control goes with FILE",
		"detach":             "DEVICE is missing",
		"detach /dev/nbd0p1": "not a whole nbd device",
	} {
		failsWith(t, 2, cause, strings.Fields(line)...)
	}
}
