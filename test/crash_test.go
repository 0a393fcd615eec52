package test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/base/identity"
)

func TestFlushedDataSurvivesKill(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "16G", "--cache", "256K")
	var reads []string
	for round := range int64(4) {
		startLoad(t, s, (round+1)*gib, gib)

		// A first write, an overwrite, a trim and a zeroing, none of them aligned.
		at := round*8*mib + 100
		qemuIO(t, s.uri,
			fmt.Sprintf("write -P %d %d 4M", round+1, at), "flush",
			fmt.Sprintf("write -P 99 %d 1M", at+mib),
			fmt.Sprintf("discard %d 1M", at+2*mib),
			fmt.Sprintf("write -z -u %d 512K", at+3*mib), "flush")
		reads = append(reads,
			fmt.Sprintf("read -P %d %d 1M", round+1, at),
			fmt.Sprintf("read -P 99 %d 1M", at+mib),
			fmt.Sprintf("read -P 0 %d %d", at+2*mib+blockSize, mib-2*blockSize), // QEMU rounds a trim inwards
			fmt.Sprintf("read -P 0 %d 512K", at+3*mib),
			fmt.Sprintf("read -P %d %d 512K", round+1, at+3*mib+512*kib))

		s.kill()
		if inspect(t, s.disk).Clean {
			t.Error("a killed server left the volume marked clean")
		}
		s.start()
		qemuIO(t, s.uri, reads...)
	}
	s.stop()
	inspect(t, s.disk)
}

// unflushed writes a block in a hole without a flush, which qemu-io would send on its way out.
func unflushed(t *testing.T, uri string, fill byte, off int64) {
	t.Helper()
	run(t, needPython(t), "-m", "nbd", "-u", uri, "-c", fmt.Sprintf("h.pwrite(bytes([%d]) * 4096, %d)", fill, off))
}

// identityOf returns an export's description, which has its ID and incarnation.
func identityOf(t *testing.T, uri string) identity.Identity {
	t.Helper()
	_, text, found := strings.Cut(run(t, "nbdinfo", "--no-content", uri), "description: ")
	text, _, _ = strings.Cut(text, "\n")
	id, ok := identity.Parse(text)
	if !found || !ok {
		t.Fatalf("the description of %s is %q", uri, text)
	}
	return id
}

func TestAnsweredWritesSurviveKill(t *testing.T) {
	parallelCases(t, map[string]bool{"buffered": false, "direct": true}, func(t *testing.T, direct bool) {
		s := serve(t, newPath(t), "--size", "16G", fmt.Sprint("--direct=", direct))
		first := identityOf(t, s.uri)
		for round := range int64(4) {
			unflushed(t, s.uri, byte(round+1), round*mib)
			switch round {
			case 0:
				s.stop()
			case 1: // a command recovers the volume in the server's place
				s.kill()
				thinbd(t, "snapshot", s.disk, "default@s")
			case 2:
				s.kill()
				must(t, os.Chmod(s.disk, 0o640))
			default: // a reader sees the write too
				s.kill()
				if got := listed(t, s.disk, "default").MappedBytes; got != 4*blockSize {
					t.Errorf("the list shows %d bytes", got)
				}
			}
			s.start()
			qemuIO(t, s.uri, fmt.Sprintf("read -P %d %d 4K", round+1, round*mib))
			if now := identityOf(t, s.uri); now != first {
				t.Fatalf("after round %d, the disk is %s and was %s", round, now, first)
			}
		}
	})
}

func TestQEMUReconnectsToItsUnflushedWrites(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "1G")
	client := command(t, "qemu-io", "--cache=writeback", "--image-opts", "driver=nbd,reconnect-delay=600,server.type=unix,server.path="+s.socket)
	var out strings.Builder
	client.Stdout, client.Stderr = &out, &out
	commands, err := client.StdinPipe()
	must(t, err)
	must(t, client.Start())
	_, err = io.WriteString(commands, "write -P 7 1M 64K\n")
	must(t, err)
	waitFor(t, "the write", func() bool { return listed(t, s.disk, "default").MappedBytes == 64*kib })
	s.kill()
	s.start()
	_, err = io.WriteString(commands, "read -P 7 1M 64K\n")
	must(t, err)
	must(t, commands.Close())
	if err := client.Wait(); err != nil || !strings.Contains(out.String(), "read 65536/65536") || strings.Contains(out.String(), "failed") {
		t.Errorf("%v:\n%s", err, &out)
	}
}

func TestTheIncarnationChangesWhenWritesMayBeGone(t *testing.T) {
	slow(t)
	type scene struct {
		*server
		backup string // a copy from just before the last write, with the same log and checkpoint
	}
	type event struct {
		happen func(*testing.T, scene)
		reason string
	}
	parallelCases(t, map[string]event{
		"a copy is restored in place": {func(t *testing.T, s scene) { run(t, "cp", s.backup, s.disk) }, "restored from a copy"},
		"a copy takes its name":       {func(t *testing.T, s scene) { must(t, os.Rename(s.backup, s.disk)) }, "copy"},
		"it is rolled back":           {func(t *testing.T, s scene) { thinbd(t, "rollback", s.disk, "default@s") }, "rolled back"},
		"another volume takes its place": {func(t *testing.T, s scene) {
			thinbd(t, "create", s.disk, "--size", "1G", "--force")
		}, "different disk"},
		"the machine reboots": {func(t *testing.T, s scene) { must(t, os.Remove(tailOf(t, s.disk))) }, "host has restarted"},
	}, func(t *testing.T, e event) {
		s := scene{serve(t, newPath(t), "--size", "1G"), newPath(t)}
		thinbd(t, "snapshot", s.disk, "default@s")
		before := identityOf(t, s.uri)
		run(t, "cp", s.disk, s.backup)
		unflushed(t, s.uri, 1, 0)
		s.kill()
		e.happen(t, s)
		s.start()
		if err := identityOf(t, s.uri).Continues(before); err == nil || !strings.Contains(err.Error(), e.reason) {
			t.Errorf("a client that reconnects is told %v, want %q", err, e.reason)
		}
		if got := listed(t, s.disk, "default").MappedBytes; got != 0 {
			t.Errorf("it has adopted %d bytes", got)
		}
	})
}

func TestARestoreIsNoticedAfterWritesOfAFewBytes(t *testing.T) {
	t.Parallel()
	s, backup := serve(t, newPath(t), "--size", "1G"), newPath(t)
	unflushed(t, s.uri, 1, 0)
	run(t, "cp", s.disk, backup)
	before := identityOf(t, s.uri)
	run(t, needPython(t), "-m", "nbd", "-u", s.uri, "-c", "h.pwrite(b'x' * 100, 0); h.pwrite(b'y' * 100, 100)")
	s.kill()
	run(t, "cp", backup, s.disk)
	s.start()
	if identityOf(t, s.uri) == before {
		t.Error("the incarnation has stayed")
	}
}

// Its flush could not make the dead server's writes durable.
func TestAReaderDoesNotGoOnFromAKilledWriter(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "1G")
	before := identityOf(t, s.uri)
	unflushed(t, s.uri, 1, 0)
	s.kill()
	reader := serve(t, s.disk, "--read-only")
	if identityOf(t, reader.uri).Continues(before) == nil {
		t.Error("the reader has the writer's incarnation")
	}
	reader.stop()
	s.start()
	must(t, identityOf(t, s.uri).Continues(before))
}

func tailOf(t *testing.T, path string) string {
	t.Helper()
	var file unix.Stat_t
	must(t, unix.Stat(path, &file))
	return filepath.Join(os.Getenv("THINBD_RUNTIME_DIR"), fmt.Sprintf("file-%d-%d.tail", file.Dev, file.Ino))
}

func TestARemovedTailIsReported(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "1G")
	must(t, os.Remove(tailOf(t, s.disk)))
	if status := run(t, thinbdPath(t), "status", s.disk); !strings.Contains(status, "has been removed") {
		t.Errorf("the status is\n%s", status)
	}
	s.kill()
	out, err := command(t, thinbdPath(t), "snapshot", s.disk, "default@s").CombinedOutput()
	if err != nil || !strings.Contains(string(out), "thinbd: warning: writes that were answered and not flushed may be lost") {
		t.Errorf("%v:\n%s", err, out)
	}
}

func TestAServerWithNoSharedMemorySaysSo(t *testing.T) {
	t.Parallel()
	s := serveUnder(t, []string{"env", "THINBD_RUNTIME_DIR=/proc/none"}, newPath(t), "--size", "1G")
	const says = "would not survive a crash"
	if status := run(t, thinbdPath(t), "status", s.disk); !strings.Contains(status, says) || !strings.Contains(s.log(), says) {
		t.Errorf("the status is\n%s\nand the log\n%s", status, s.log())
	}
	before := identityOf(t, s.uri)
	s.restart()
	if identityOf(t, s.uri) == before {
		t.Error("it cannot know that nothing was lost")
	}
}

// The tail has the record of a write whose data is gone.
func TestATailIsNotAdoptedWithoutItsData(t *testing.T) {
	slow(t)
	refusesTail := func(t *testing.T, s *server, lose func()) {
		before := identityOf(t, s.uri)
		unflushed(t, s.uri, 1, 0)
		s.kill()
		lose()
		s.start()
		if now := identityOf(t, s.uri); now.Run == before.Run || now.Cause != identity.Replaced {
			t.Errorf("the disk is %s, and was %s", now, before)
		}
		if got := listed(t, s.disk, "default").MappedBytes; got != 0 {
			t.Errorf("it has adopted %d bytes", got)
		}
	}
	t.Run("a device is restored", func(t *testing.T) {
		t.Parallel()
		device, backup := loopDevice(t, 64*mib), newPath(t)
		thinbd(t, "create", device, "--size", "1G")
		s := serve(t, device)
		run(t, "cp", device, backup)
		refusesTail(t, s, func() { run(t, "cp", backup, device) })
	})
	t.Run("its file system crashes", func(t *testing.T) {
		t.Parallel()
		device := loopDevice(t, hostSize)
		run(t, "mkfs.ext4", "-q", device)
		dir := mountFS(t, device, "ext4", "")
		refusesTail(t, serve(t, filepath.Join(dir, "disk"), "--size", "1G"), func() {
			const ioctlShutdown, noLogFlush = 0x8004587d, 2
			root, err := os.Open(dir)
			must(t, err)
			must(t, errors.Join(unix.IoctlSetPointerInt(int(root.Fd()), ioctlShutdown, noLogFlush), root.Close()))
			must(t, unix.Unmount(dir, 0))
			must(t, unix.Mount(device, dir, "ext4", 0, ""))
		})
	})
}
