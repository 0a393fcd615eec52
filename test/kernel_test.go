package test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"syscall"
	"testing"
)

func TestEachKernelReadsAndWritesADisk(t *testing.T) {
	slow(t)
	parallelCases(t, map[string]string{"oldest": "6.1", "newest": "6.12"}, func(t *testing.T, version string) {
		s := serve(t, newPath(t), "--size", "1G")
		qemuIO(t, s.uri, "write -P 7 0 1M")
		runGuest(t, s, "attach.sh", []string{version}, nil, "NBD_GUEST_KERNEL="+version)
		qemuIO(t, s.uri, "read -P 7 0 2M", "read -P 0 2M 1M")
	})
}

func TestLinuxKeepsExt4AcrossARestart(t *testing.T) {
	slow(t)
	t.Parallel()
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
	t.Parallel()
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

func TestLinuxMountsClonesOfABusyExt4(t *testing.T) {
	slow(t)
	t.Parallel()
	s := serve(t, newPath(t), "--size", "128M")
	content := func() [sha256.Size]byte {
		return sha256.Sum256([]byte(run(t, "nbdcopy", s.export("default@busy"), "-")))
	}
	var taken [sha256.Size]byte
	runGuest(t, s, "snapshot.sh", nil, map[string]func(){
		"clone": func() {
			thinbd(t, "snapshot", s.disk, "default@busy")
			thinbd(t, "clone", s.disk, "default@busy", "left", "right")
			taken = content()
		},
	})
	if content() != taken {
		t.Error("the snapshot has changed")
	}
	s.stop()
	inspect(t, s.disk)
}
