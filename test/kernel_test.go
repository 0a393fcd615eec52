package test

import (
	"fmt"
	"os"
	"syscall"
	"testing"
)

func TestLinuxKeepsExt4AcrossARestart(t *testing.T) {
	slow(t)
	const trimmed = 16 * mib
	rounds := []string{"512:1", "4096:1", "4096:2"}

	s := serve(t, newPath(t), "--size", "4G")
	var beforeTrim int64
	verified := 0
	runGuest(t, s, "ext4.sh", append([]string{fmt.Sprint(trimmed / mib)}, rounds...), map[string]func(){
		"start": func() {
			// On a new volume, no space comes back for any other reason than the trim.
			s.stop()
			must(t, os.Remove(s.disk))
			s.start()
		},
		"written": func() {
			s.resize(256 * kib) // ext4 is mounted, and goes on to delete and trim
			beforeTrim = hostBytes(t, s.disk)
		},
		"trimmed": func() {
			s.stop()
			inspect(t, s.disk)
			s.start()
			shrunk := beforeTrim - hostBytes(t, s.disk)
			t.Logf("the file shrank by %d KiB", shrunk/kib)
			// The deletion itself adds to ext4's journal.
			if shrunk < trimmed-mib/2 {
				t.Errorf("%d KiB were trimmed, but the file shrank by %d KiB", trimmed/kib, shrunk/kib)
			}
		},
		"verified": func() { verified++ },
	})
	if verified != len(rounds) {
		t.Errorf("the guest verified %d of %d rounds", verified, len(rounds))
	}
}

func TestLinuxRecoversFromACrashWithRequestsInFlight(t *testing.T) {
	slow(t)
	s := serve(t, newPath(t), "--size", "1G")
	runGuest(t, s, "crash.sh", nil, map[string]func(){
		"pause": func() { must(t, s.cmd.Process.Signal(syscall.SIGSTOP)) },
		"crash": func() {
			s.kill()
			s.start()
		},
	})
	s.stop()
	inspect(t, s.disk)
}
