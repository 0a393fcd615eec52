package test

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
)

// sharedSize is the size of the disk in a volume that two hosts share.
const sharedSize = 32 * mib

const watchingMark = "watching its mark"

// twoHosts returns two devices on one file. They share no lock and no page cache.
func twoHosts(t *testing.T) (a, b string) {
	t.Helper()
	file := newPath(t)
	a = loopDeviceOn(t, file, 128*mib)
	return a, attachLoop(t, file)
}

func onOtherHost(s *server) string {
	host, err := os.Hostname()
	must(s.t, err)
	return fmt.Sprintf("in use on another host: process %d on host %s, which opened it as %s", s.cmd.Process.Pid, host, s.disk)
}

// expectRefusal demands that a command fails, and names the holder. It may warn first.
func expectRefusal(holder *server, args ...string) {
	t := holder.t
	t.Helper()
	if r := try(t, thinbdPath(t), args...); r.status != 1 || !strings.Contains(r.stderr, onOtherHost(holder)) {
		t.Fatalf("thinbd %q: %+v; want status 1 and %q", args, r, onOtherHost(holder))
	}
}

// verifyStart is verify for the first half of the disk, which no load writes to.
func (m blockModel) verifyStart(s *server) {
	s.t.Helper()
	m.compare(s.t, []byte(run(s.t, "nbdcopy", s.uri, "-"))[:sharedSize/2], sharedSize/2)
}

// loadUntilExit keeps writes and flushes going to the second half of the disk.
func loadUntilExit(s *server) {
	t := s.t
	t.Helper()
	before := status(t, s.disk).MappedBytes
	s.writeUntilExit(sharedSize/2, sharedSize/2, "--iodepth=8", "--fsync=16", "--rate_iops=500")
	waitFor(t, "fio's writes", func() bool { return status(t, s.disk).MappedBytes > before+256*kib })
}

// failOver kills first under load, and returns the server that takes over on device.
func failOver(first *server, device string, model blockModel) *server {
	t := first.t
	t.Helper()
	expectRefusal(first, "serve", device, "--unix", socketPath(t))
	loadUntilExit(first)
	model.write(first, everyOther(blockSize, 100))
	first.kill()
	second := serve(t, device)
	if !strings.Contains(second.log(), watchingMark) {
		t.Errorf("the second server did not wait for the mark to go stale")
	}
	model.verifyStart(second)
	return second
}

// freezeOut has a server on device take over from first, which is frozen meanwhile
// with a write waiting in its socket. It stops both.
func freezeOut(first *server, device string, model blockModel) {
	t := first.t
	t.Helper()
	offsets := everyOther(blockSize, 100)
	model.write(first, offsets)
	client := dialRaw(t, first)
	client.attach(nil, false)
	must(t, first.cmd.Process.Signal(syscall.SIGSTOP))
	second := serve(t, device)
	model.write(second, offsets)

	client.send(append(rawRequest(nbdWrite, offsets[0], blockSize), make([]byte, blockSize)...))
	must(t, first.cmd.Process.Signal(syscall.SIGCONT))
	if reply := client.receive(16); reply[7] == 0 {
		t.Error("the server that was frozen has taken a write")
	}
	if r := try(t, "qemu-io", "--read-only", "--format=raw", first.uri, "-c", fmt.Sprintf("read %d 4k", offsets[1])); r.status == 0 {
		t.Errorf("the server that was frozen has answered a read: %+v", r)
	}
	cause := fmt.Sprintf("another host has taken the volume over: process %d", second.cmd.Process.Pid)
	waitFor(t, "the log to name the new holder", func() bool { return strings.Contains(first.log(), cause) })
	first.expectHealth("failed", cause)
	first.expectHealth("failed", "move the clients to that host")
	must(t, first.cmd.Process.Signal(syscall.SIGTERM))
	<-first.exited

	model.verifyStart(second)
	second.expectHealth("ok", "")
	second.stop()
	inspect(t, device)
}

func TestASecondHostIsRefusedUntilTheFirstStops(t *testing.T) {
	slow(t)
	t.Parallel()
	a, b := twoHosts(t)
	thinbd(t, "create", a, "--size", fmt.Sprint(sharedSize))
	// While a device is open, Linux keeps what it has cached of it.
	cached, err := os.Open(b)
	must(t, err)
	defer cached.Close()
	checksum(t, b)

	first, model := serve(t, a), blockModel{}
	model.write(first, everyOther(blockSize, 100))
	for _, args := range [][]string{
		{"serve", b, "--read-only", "--unix", socketPath(t)},
		{"create", b, "--force"}, {"snapshot", b, "default@s"}, {"info", b}, {"check", b},
	} {
		expectRefusal(first, args...)
	}
	first.kill()
	first.start()
	first.stop()
	second := serve(t, b)
	model.verify(second, sharedSize)
	second.stop()
	if log := first.log() + second.log(); strings.Contains(log, watchingMark) {
		t.Errorf("a restart, or a start after a clean stop, has waited:\n%s", log)
	}
	inspect(t, a)
}

func TestASecondHostTakesOver(t *testing.T) {
	slow(t)
	t.Parallel()
	a, b := twoHosts(t)
	thinbd(t, "create", a, "--size", fmt.Sprint(sharedSize))
	model := blockModel{}
	freezeOut(failOver(serve(t, a), b, model), a, model)
}

func TestASharedFileKeepsItsMark(t *testing.T) {
	t.Parallel()
	file := newPath(t)
	s := serve(t, file, "--size", "1G")
	if opensDirect(t, s) {
		t.Error("an ordinary file bypasses the page cache")
	}
	s.stop()
	serve(t, file, "--shared").stop()
	s.start()
	if !opensDirect(t, s) {
		t.Error("a shared file uses the page cache")
	}
	expectRefusal(s, "check", attachLoop(t, file))
}

func TestAFullVolumeOfFormat1GetsAMark(t *testing.T) {
	t.Parallel()
	file := unpack(t, "v1-full")
	s := serve(t, attachLoop(t, file))
	other := attachLoop(t, file)
	expectRefusal(s, "check", other)
	s.stop()
	inspect(t, other)
}
