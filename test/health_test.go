package test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestAVolumeThatWritesNoLongerReachIsNotHealthy(t *testing.T) {
	type mishap struct {
		spoil         func(t *testing.T, s *server, backup string)
		health, cause string
	}
	parallelCases(t, map[string]mishap{
		"deleted":  {func(t *testing.T, s *server, _ string) { must(t, os.Remove(s.disk)) }, "degraded", "was deleted"},
		"renamed":  {func(t *testing.T, s *server, _ string) { must(t, os.Rename(s.disk, s.disk+".old")) }, "degraded", "renamed"},
		"replaced": {func(t *testing.T, s *server, backup string) { must(t, os.Rename(backup, s.disk)) }, "degraded", "was replaced"},
		"hidden by a mount": {func(t *testing.T, s *server, _ string) {
			dir := filepath.Dir(s.disk)
			must(t, unix.Mount(newTmpfs(t), dir, "", unix.MS_BIND, ""))
			unmountAtEnd(t, dir)
		}, "degraded", "mount"},
		"truncated": {func(t *testing.T, s *server, _ string) { must(t, os.Truncate(s.disk, 13*mib)) }, "failed", "truncated"},
		"overwritten by its backup": {func(t *testing.T, s *server, backup string) {
			run(t, "dd", "if="+backup, "of="+s.disk, "bs=1M", "conv=notrunc")
		}, "failed", "overwritten"},
		"overwritten by a copy from this run": {func(t *testing.T, s *server, backup string) {
			run(t, "cp", s.disk, backup)
			qemuIO(t, s.uri, "write -P 1 9M 4k", "flush")
			run(t, "dd", "if="+backup, "of="+s.disk, "bs=1M", "conv=notrunc")
		}, "failed", "overwritten"},
	}, func(t *testing.T, c mishap) {
		disk := usedVolume(t)
		run(t, "cp", disk, disk+".backup")
		s := serve(t, disk, "--control", socketPath(t))
		qemuIO(t, s.uri, "write -P 1 8M 1M")
		awaitHealth(s, "ok", "")

		c.spoil(t, s, disk+".backup")
		tryQemuIO(t, s.uri, "write -P 2 1M 4k")
		waitFor(t, "the log to name the cause", func() bool { return strings.Contains(s.log(), c.cause) })
		awaitHealth(s, c.health, c.cause)

		// A file that is only out of sight can be rescued. Any other holds foreign data.
		if r := tryQemuIO(t, s.uri, "read -P 1 8M 1M"); (r.status == 0) != (c.health == "degraded") {
			t.Errorf("a read afterwards: %+v", r)
		}
	})
}

// Its rescue may need the writes to finish first.
func TestADeletedVolumesCapacityCanBeRaised(t *testing.T) {
	t.Parallel()
	s := serve(t, shortPath(t), "--size", "1G", "--capacity", "4M")
	control := s.printed("Control")
	must(t, os.Remove(s.disk))
	thinbd(t, "capacity", s.disk, "64M")
	failsWith(t, 1, "no such file", "capacity", s.disk+".typo", "128M", "--control", control)
	thinbd(t, "create", s.disk, "--size", "1G")
	refused(t, s.disk, 1, "does not serve", "capacity", s.disk, "128M", "--control", control)
	if got := status(t, "--control", control).CapacityBytes; got != 64*mib {
		t.Errorf("the server's capacity is %d", got)
	}
}

// This is the server of `cd /root/disks && sudo -u nobody thinbd serve disk.img`.
func TestAClosedFolderAboveTheServerIsNoProblem(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("cannot run the server as another user, which takes root")
	}
	dir := filepath.Join(filepath.Dir(socketPath(t)), "open") // in a folder of mode 0700
	must(t, os.Mkdir(dir, 0o700))
	must(t, os.Chmod(dir, 0o777))
	run(t, "cp", thinbdPath(t), dir)
	server := command(t, "setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "--pdeathsig=KILL",
		"./thinbd", "serve", "disk.img", "--size", "1G", "--unix", "nbd.sock", "--control", "disk.ctl")
	server.Dir = dir
	must(t, server.Start())
	defer func() { _ = server.Process.Kill(); _ = server.Wait() }() // how it ends is no matter here
	control := filepath.Join(dir, "disk.ctl")
	waitFor(t, "the server", func() bool { return try(t, thinbdPath(t), "status", "--control", control).status == 0 })
	if got := status(t, "--control", control); got.Health != "ok" {
		t.Errorf("the health is %s: %q", got.Health, got.Problems)
	}
}

func TestAVolumeThatIsMovedBackIsHealthyAgain(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "1G")
	must(t, os.Rename(s.disk, s.disk+".old"))
	awaitHealth(s, "degraded", "renamed")
	must(t, os.Rename(s.disk+".old", s.disk))
	awaitHealth(s, "ok", "")
}

// A loop device fails its reads when the file system beneath it is shut down.
func TestADeviceThatFailsEveryReadIsNotHealthy(t *testing.T) {
	parallelCases(t, map[string]string{"a read of data": "read 0 1M", "a read of a hole, which needs no device": "read 1G 4k"}, func(t *testing.T, request string) {
		file := filepath.Join(newXFS(t), "device")
		device := loopDeviceOn(t, file, 64*mib)
		thinbd(t, "create", device, "--size", "2G")
		s := serve(t, device)
		qemuIO(t, s.uri, "write -P 1 0 1M", "flush")
		awaitHealth(s, "ok", "")

		run(t, "xfs_io", "-x", "-c", "shutdown", filepath.Dir(file))
		try(t, "qemu-io", "--read-only", "--format=raw", s.uri, "-c", request) // a flush would fail the volume
		waitFor(t, "the log to name the cause", func() bool { return strings.Contains(s.log(), "input/output error") })
		awaitHealth(s, "failed", "input/output error") // as it cannot renew its mark
	})
}

func TestAHostIsFullOnlyWhenTheServerCannotWriteThere(t *testing.T) {
	t.Parallel()
	dir := newFS(t, "ext4", "-b", "4096", "-m", "25")
	s := serveOn(t, dir)
	leaveRoom(t, dir, -mib) // into the blocks that only root may use
	qemuIO(t, s.uri, "write -P 1 0 32M", "flush")
	if got := status(t, s.disk); freeBytes(t, dir) > 0 || got.Health != "ok" {
		t.Errorf("with %d bytes free for others, the health is %s: %q", freeBytes(t, dir), got.Health, got.Problems)
	}
	tryQemuIO(t, s.uri, "write -P 1 32M 100M")
	awaitHealth(s, "degraded", "the host is full")
	s.restart() // which forgets the refusal
	awaitHealth(s, "degraded", "the host is full")
	removeHog(t, dir)
	awaitHealth(s, "ok", "")
}
