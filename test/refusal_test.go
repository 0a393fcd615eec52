package test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const notVolume = "not a thinbd volume"

// refusedByAll tries every command that must leave a file like this alone.
func refusedByAll(t *testing.T, file, cause string) {
	t.Helper()
	socket := socketPath(t)
	refused(t, file, 1, cause, "serve", file, "--unix", socket)
	refused(t, file, 1, cause, "serve", file, "--unix", socket, "--size", "1G")
	refused(t, file, 1, cause, "serve", file, "--unix", socket, "--read-only")
	refused(t, file, 1, cause, "info", file)
	refused(t, file, 1, cause, "check", file)
	assertEmpty(t, filepath.Dir(socket))
	if _, err := os.Lstat(file + ".ctl"); err == nil {
		t.Error("the control socket was left behind")
	}
}

func TestRefusesWhatIsNoVolume(t *testing.T) {
	t.Run("qcow2", func(t *testing.T) {
		file := newPath(t)
		run(t, "qemu-img", "create", "-f", "qcow2", file, "1G")
		refusedByAll(t, file, notVolume+" (it looks like a qcow2")
		refused(t, file, 1, "--force", "create", file, "--size", "1G")

		thinbd(t, "create", file, "--size", "1G", "--force")
		if got := inspect(t, file); got.SizeBytes != gib {
			t.Errorf("after create --force: %+v", got)
		}
	})
	t.Run("ext4", func(t *testing.T) {
		file := newPath(t)
		run(t, "mkfs.ext4", "-q", file, "8M")
		refusedByAll(t, file, "ext4")
		refused(t, file, 1, "--force", "create", file, "--size", "1G")
	})
	t.Run("empty", func(t *testing.T) {
		file := newPath(t)
		must(t, os.WriteFile(file, nil, 0o600))
		refusedByAll(t, file, notVolume)
	})
}

func TestRefusesATruncatedVolume(t *testing.T) {
	file := usedVolume(t)
	for _, size := range []int64{stat(t, file).Size() / 2, 2 * blockSize, 100} {
		must(t, os.Truncate(file, size))
		refusedByAll(t, file, "truncated")
	}
}

func TestRefusesANewerFormat(t *testing.T) {
	const versionAt = 24 // from docs/format.md
	file := usedVolume(t)
	editBlocks(t, file, func(block []byte) {
		if bytes.HasPrefix(block, []byte("thinbdSB")) {
			binary.LittleEndian.PutUint32(block[versionAt:], 99)
			seal(block)
		}
	})
	refusedByAll(t, file, "newer thinbd: its format version is 99")
}

func TestRefusesAVolumeInUse(t *testing.T) {
	s := serve(t, newPath(t), "--size", "1G")
	for _, flag := range []string{"--read-only", "--size=1G", "--control=" + socketPath(t)} {
		refused(t, s.disk, 1, inUseBy(s), "serve", s.disk, "--unix", socketPath(t), flag)
	}
	refused(t, s.disk, 1, s.disk+": "+inUseBy(s), s.args...)
	refused(t, s.disk, 1, inUseBy(s), "check", s.disk)
	for _, force := range []string{"--force", "--force=false"} {
		refused(t, s.disk, 1, inUseBy(s)+"; choose another path", "create", s.disk, "--size", "1G", force)
	}
	qemuIO(t, s.uri, "write -P 7 0 4K", "read -P 7 0 4K")
}

func inUseBy(s *server) string { return fmt.Sprintf("in use by thinbd (pid %d)", s.cmd.Process.Pid) }

func TestNamesQEMUAndNoBystander(t *testing.T) {
	file := usedVolume(t)
	bystander, err := os.Open(file)
	must(t, err)
	defer bystander.Close()

	socket := socketPath(t)
	qemu := command(t, "qemu-nbd", "--format=raw", "--persistent", "--socket", socket, file)
	must(t, qemu.Start())
	defer func() { _ = qemu.Process.Kill(); _ = qemu.Wait() }()
	waitFor(t, "qemu-nbd", func() bool { return try(t, "nbdinfo", "nbd+unix:///?socket="+socket).status == 0 })

	cause := fmt.Sprintf("in use by qemu-nbd (pid %d);", qemu.Process.Pid)
	refused(t, file, 1, cause, "serve", file, "--unix", socketPath(t))
	refused(t, file, 1, cause, "create", file, "--size", "1G", "--force")
}

func TestAHolderThatProcDoesNotShow(t *testing.T) {
	if r := try(t, "unshare", "--pid", "--fork", "--mount-proc", "true"); r.status != 0 {
		t.Skipf("cannot make a PID namespace, which takes root: %s", r.stderr)
	}
	s := serve(t, newPath(t), "--size", "1G")
	r := try(t, "unshare", "--pid", "--fork", "--mount-proc", thinbdPath(t), "create", s.disk, "--size", "1G")
	if r.status != 1 || !strings.Contains(r.stderr, "in use by another process; choose another path") {
		t.Errorf("got %+v", r)
	}
}

func TestNamesWhatHoldsADevice(t *testing.T) {
	device := loopDevice(t, 64*mib)
	thinbd(t, "create", device, "--size", "1G")
	s := serve(t, device)
	failsWith(t, 1, inUseBy(s), "create", device, "--size", "1G", "--force")
	s.stop()

	run(t, "mkfs.ext4", "-q", "-F", device)
	cause := "in use by the file system mounted at " + mountFS(t, device, "ext4", "") + "; check the path"
	failsWith(t, 1, cause, "create", device, "--size", "1G", "--force")
	failsWith(t, 1, cause, "serve", device, "--unix", socketPath(t))
}

func TestAPathThatLeadsNowhere(t *testing.T) {
	link, lost := newPath(t), filepath.Join(newPath(t), "disk.img")
	must(t, os.Symlink(lost, link))
	for path, remedy := range map[string]string{link: "mend the link", lost: "make its folder first"} {
		failsWith(t, 1, remedy, "create", path, "--size", "1G")
		failsWith(t, 1, remedy, "serve", path, "--size", "1G", "--unix", socketPath(t))
	}
}

func TestRefusesAnAddressInUse(t *testing.T) {
	port, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer port.Close()
	other := serve(t, newPath(t), "--size", "1G")
	existing, missing := usedVolume(t), newPath(t)

	for _, c := range []struct{ flag, address, cause string }{
		{"--listen", port.Addr().String(), port.Addr().String() + ": address already in use"},
		{"--unix", other.socket, other.socket + ": address already " + inUseBy(other) + "; choose another path"},
		{"--unix", existing, "not a socket"},
		{"--unix", socketPath(t) + strings.Repeat("x", 100), "bytes long"},
		{"--metrics", port.Addr().String(), "already in use by another process; choose another address with --metrics"},
	} {
		refused(t, existing, 1, c.cause, "serve", existing, "--unix", socketPath(t), c.flag, c.address)
		refused(t, existing, 1, c.cause, "serve", missing, "--size", "1G", "--unix", socketPath(t), c.flag, c.address)
	}
	assertEmpty(t, filepath.Dir(missing))
	nbdinfo(t, other.uri)
}

func TestRefusesABadSize(t *testing.T) {
	existing, missing, socket := usedVolume(t), newPath(t), socketPath(t)
	for size, cause := range map[string]string{
		"": "not a size", "lots": "not a size", "1X": "not a size", "-1G": "negative", "1.5": "whole number",
		"0": "out of range", "4095": "out of range", "2P": "out of range", "99999999E": "too large",
	} {
		failsWith(t, 2, cause, "create", missing, "--size", size)
		failsWith(t, 2, cause, "serve", missing, "--size", size, "--unix", socket)
		refused(t, existing, 2, cause, "create", existing, "--size", size, "--force")
	}
	refused(t, existing, 2, "minimum of 1 MiB", "create", existing, "--size", "1G", "--capacity", "4K", "--force")
	refused(t, existing, 1, "a disk of 1 GiB, but --size says 2 GiB", "serve", existing, "--size", "2G", "--unix", socket)
	refused(t, existing, 1, "--capacity says 1 GiB", "serve", existing, "--capacity", "1G", "--unix", socket)
	refused(t, existing, 1, "`thinbd grow "+existing, "serve", existing, "--size", "2G", "--unix", socket)
	refused(t, existing, 1, "`thinbd capacity "+existing, "serve", existing, "--capacity", "1G", "--unix", socket)
	failsWith(t, 1, "add --size", "serve", missing, "--unix", socket)
	failsWith(t, 1, "--read-only never creates", "serve", missing, "--size", "1G", "--read-only", "--unix", socket)
	assertEmpty(t, filepath.Dir(missing))
}

func TestTheSameSizeAndCapacityAreAccepted(t *testing.T) {
	s := serve(t, newPath(t), "--size", "1GB", "--capacity", "100MB")
	s.restart()
	s.stop()
	if got := inspect(t, s.disk); got.SizeBytes != 1e9 || got.CapacityBytes != 100e6/blockSize*blockSize {
		t.Errorf("info: %+v", got)
	}
}

func TestARefusedCreateLeavesTheFilesTime(t *testing.T) {
	file, then := newPath(t), time.Unix(1e9, 0)
	must(t, os.WriteFile(file, []byte("mine"), 0o600))
	must(t, os.Chtimes(file, then, then))
	refused(t, file, 1, "--force", "create", file, "--size", "1G")
	if got := stat(t, file).ModTime(); !got.Equal(then) {
		t.Errorf("the file's time is %v", got)
	}
}
