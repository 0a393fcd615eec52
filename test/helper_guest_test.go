package test

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"
)

// guestCommand prepares a script from guest/ to run under a Linux kernel that can
// reach the socket, or with "-" nothing.
func guestCommand(t *testing.T, socket, script string, args ...string) *exec.Cmd {
	t.Helper()
	if runtime.GOARCH != "amd64" {
		t.Skip("the guest needs an x86-64 host")
	}
	needTools(t, "apt-get", "qemu-system-x86_64", "busybox", "cpio", "socat", "nbd-client", "mkfs.ext4", "fio")
	guest := exec.CommandContext(t.Context(), checkoutPath(t, "scripts/nbd-guest"),
		append([]string{socket, checkoutPath(t, "test/guest/"+script)}, args...)...)
	guest.Env = append(os.Environ(), fmt.Sprint("NBD_GUEST_TIMEOUT=", lifetime.Seconds()))
	// SIGTERM lets nbd-guest take QEMU with it.
	guest.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	guest.Cancel = func() error { return guest.Process.Signal(syscall.SIGTERM) }
	guest.WaitDelay = 10 * time.Second
	return guest
}

// runGuest runs a script against the server. When the script prints
// "waiting: STEP", runGuest calls steps[STEP] and then lets it go on.
func runGuest(t *testing.T, s *server, script string, args []string, steps map[string]func(), env ...string) {
	t.Helper()
	guest := guestCommand(t, s.socket, script, args...)
	guest.Env = append(guest.Env, env...)
	input, err := guest.StdinPipe()
	must(t, err)
	output, err := guest.StdoutPipe()
	must(t, err)
	guest.Stderr = guest.Stdout
	must(t, guest.Start())
	t.Cleanup(func() { _ = guest.Wait() }) // for a step that ends the test

	lines := bufio.NewScanner(output)
	for lines.Scan() {
		t.Log(lines.Text())
		if strings.HasPrefix(lines.Text(), "nbd-guest: apt has no cloud kernel") {
			t.SkipNow()
		}
		if name, waiting := strings.CutPrefix(lines.Text(), "waiting: "); waiting {
			step, known := steps[name]
			if !known {
				t.Fatalf("the guest waits at an unknown step, %q", name)
			}
			step()
			_, err := fmt.Fprintln(input)
			must(t, err)
		}
	}
	must(t, lines.Err())
	if err := guest.Wait(); err != nil {
		t.Fatalf("the guest: %v", err)
	}
}
