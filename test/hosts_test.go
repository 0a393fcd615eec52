package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// emptyVolume is the most that a new volume takes.
const emptyVolume = 13 * mib

// streams returns the commands that write n streams of that length, 1 GiB
// apart, one after another and 256 KiB at a time.
func streams(n, length int64) (commands []string) {
	for stream := range n {
		for off := int64(0); off < length; off += 256 * kib {
			commands = append(commands, fmt.Sprintf("write -P 1 %d 256k", stream*gib+off))
		}
	}
	return append(commands, "flush")
}

// halves returns the commands that trim the first half of every stride.
func halves(length, stride int64) (commands []string) {
	for off := int64(0); off < length; off += stride {
		commands = append(commands, fmt.Sprintf("discard %d %d", off, stride/2))
	}
	return commands
}

func serveOn(t *testing.T, dir string, flags ...string) *server {
	t.Helper()
	return serve(t, filepath.Join(dir, "disk.img"), append(flags, "--size", "16G", "--log-format", "json")...)
}

// awaitCheckpoint returns once what was trimmed so far has been released.
func awaitCheckpoint(s *server) {
	s.t.Helper()
	thinbd(s.t, "capacity", s.disk, "none")
}

func TestStreamsTakeTheirOwnSize(t *testing.T) {
	type host struct {
		mount  func(*testing.T) string
		length int64
	}
	parallelCases(t, map[string]host{
		"XFS, which allocates past the end": {newXFS, 17 * mib},
		"exFAT, which has no holes":         {newExFAT, 2 * mib},
	}, func(t *testing.T, c host) {
		s := serveOn(t, c.mount(t))
		qemuIO(t, s.uri, streams(12, c.length)...)
		if got := hostBytes(t, s.disk); got > 12*c.length+emptyVolume {
			t.Errorf("%d MiB of data take %d MiB", 12*c.length/mib, got/mib)
		}
		s.restart()
		fio(t, s.uri, "--rw=trim", "--bs=1g", "--size=16g")
		s.stop()
		if got := hostBytes(t, s.disk); got > emptyVolume {
			t.Errorf("after a trim of everything, it takes %d MiB", got/mib)
		}
		if files, err := os.ReadDir(filepath.Dir(s.disk)); err != nil || len(files) != 1 {
			t.Errorf("the folder holds %v (%v)", files, err)
		}
	})
}

// The data after the trimmed range keeps the file long, so only punches count.
func TestAHostBlockComesBackOnceAllOfItIsFree(t *testing.T) {
	parallelCases(t, map[string]func(*testing.T) string{"XFS with 16K blocks": newXFS16, "btrfs": newBtrfs}, func(t *testing.T, mount func(*testing.T) string) {
		dir := mount(t)
		s := serveOn(t, dir)
		qemuIO(t, s.uri, "write -P 1 0 65M", "flush")
		before := freeBytes(t, dir)
		qemuIO(t, s.uri, halves(64*mib, 16*kib)...)
		s.restart()
		qemuIO(t, s.uri, "discard 0 64M", "read -P 1 64M 1M")
		waitFor(t, "the host to get 60 MiB back", func() bool { return freeBytes(t, dir) > before+60*mib })
	})
}

// The lowest free blocks are holes, which the host cannot fill. The others are
// parts of its blocks, which no punch can give back.
func TestAFullHostsPartlyFreeBlocksAreUsedAgain(t *testing.T) {
	parallelCases(t, map[string]func(*testing.T) string{"XFS with 16K blocks": newXFS16, "btrfs": newBtrfs}, func(t *testing.T, mount func(*testing.T) string) {
		dir := mount(t)
		s := serveOn(t, dir)
		qemuIO(t, s.uri, "write -P 1 0 32M", "flush", "discard 0 8M")
		qemuIO(t, s.uri, halves(32*mib, 16*kib)...)
		s.restart()
		leaveRoom(t, dir, mib)
		if r := tryQemuIO(t, s.uri, "write -P 2 1G 11M", "flush"); r.status != 0 {
			t.Errorf("with 12 MiB free inside the file: %+v", r)
		}
		qemuIO(t, s.uri, "read -P 2 1G 11M", "read -P 1 8200k 8k")
	})
}

func TestRestartsLeakNothingOnBtrfs(t *testing.T) {
	t.Parallel()
	dir := newBtrfs(t)
	s := serveOn(t, dir)
	before := freeBytes(t, dir)
	for i := range int64(8) {
		qemuIO(t, s.uri, fmt.Sprintf("write -P 1 %d 4k", i*gib))
		s.restart()
	}
	if lost := before - freeBytes(t, dir); lost > 2*mib {
		t.Errorf("32 KiB of data took %d KiB", lost/kib)
	}
}

func TestRewritingFragmentedSpaceKeepsTheFileShort(t *testing.T) {
	slow(t)
	t.Parallel()
	s := serveOn(t, t.TempDir())
	qemuIO(t, s.uri, append([]string{"write -P 1 0 128M"}, halves(128*mib, 8*kib)...)...)
	s.restart()
	before := stat(t, s.disk).Size()
	for round := range int64(20) {
		qemuIO(t, s.uri, fmt.Sprintf("write -P 2 %d 7680k", gib+round*100*mib), fmt.Sprintf("discard %d 7680k", gib+round*100*mib))
		awaitCheckpoint(s)
		if grown := stat(t, s.disk).Size() - before; grown > 12*mib {
			t.Fatalf("in round %d, the file has grown by %d MiB", round, grown/mib)
		}
	}
	qemuIO(t, s.uri, "discard 64M 64M")
	waitFor(t, "the file to shorten", func() bool { return stat(t, s.disk).Size() < before-56*mib })
}

func TestAHostThatLimitsAFilesLength(t *testing.T) {
	t.Parallel()
	const limit = 64 * mib
	s := serveOn(t, t.TempDir())
	must(t, unix.Prlimit(s.cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: uint64(limit), Max: uint64(limit)}, nil))
	if r := tryQemuIO(t, s.uri, fmt.Sprint("write -P 1 0 ", limit)); !strings.Contains(r.stdout, "No space left") {
		t.Fatalf("a write past the limit: %+v", r)
	}
	awaitHealth(s, "degraded", "grow no longer")

	// Only single blocks come free, and streams must make do with them.
	qemuIO(t, s.uri, halves(48*mib, 8*kib)...)
	awaitHealth(s, "ok", "")
	qemuIO(t, s.uri, streams(12, 2*mib)[8:]...)
	s.stop()
	inspect(t, s.disk)
}

func TestASparseCopyOnAFullHostSaysWhatItNeeds(t *testing.T) {
	t.Parallel()
	dir := newTmpfs(t)
	disk := filepath.Join(dir, "disk.img")
	run(t, "cp", "--sparse=always", usedVolume(t), disk)
	leaveRoom(t, dir, 6*mib)
	failsWith(t, 1, "free 13 MiB there", "serve", disk, "--unix", socketPath(t))
	for _, flag := range []string{"--read-only", "--read-only=false"} {
		s := serve(t, disk, flag)
		run(t, "qemu-io", "--read-only", "--format=raw", s.uri, "-c", "read -P 7 1M 2M")
		s.stop()
		removeHog(t, dir)
	}
}

func TestACopyOnWriteFileOnAFullBtrfsSaysWhyItCannotStart(t *testing.T) {
	t.Parallel()
	dir := newBtrfs(t)
	disk := filepath.Join(dir, "disk.img")
	run(t, "cp", "--sparse=never", usedVolume(t), disk)
	leaveRoom(t, dir, mib)
	hog, err := os.Create(filepath.Join(dir, "hog"))
	must(t, err)
	untilFull(t, func() error { _, err := hog.Write(make([]byte, blockSize)); return err })
	must(t, errors.Join(hog.Sync(), hog.Close()))
	failsWith(t, 1, "read-only", "serve", disk, "--unix", socketPath(t))
	removeHog(t, dir)
	qemuIO(t, serve(t, disk).uri, "read -P 7 1M 2M")
}

func TestAReflinkMadeWhileServingIsNamed(t *testing.T) {
	t.Parallel()
	s := serveOn(t, newXFS(t))
	run(t, "cp", "--reflink=always", s.disk, s.disk+".copy")
	if screen := run(t, thinbdPath(t), "status", s.disk); !strings.Contains(screen, "shares blocks") {
		t.Errorf("the status is:\n%s", screen)
	}
}

func TestAHostThatCannotKeepAFullVolumeWorkingIsNamedAtStart(t *testing.T) {
	copyTo := func(t *testing.T, from, dir, how string) string {
		disk := filepath.Join(dir, "copy.img")
		run(t, "cp", how, from, disk)
		return disk
	}
	create := func(t *testing.T, dir string) string {
		s := serveOn(t, dir)
		qemuIO(t, s.uri, "write -P 1 0 2M", "write -P 0 0 1M")
		s.stop()
		return s.disk
	}
	type origin struct {
		disk   func(*testing.T) string
		caveat string
	}
	parallelCases(t, map[string]origin{
		"made on btrfs":   {func(t *testing.T) string { return create(t, newBtrfs(t)) }, ""},
		"made on XFS":     {func(t *testing.T) string { return create(t, newXFS(t)) }, ""},
		"copied to btrfs": {func(t *testing.T) string { return copyTo(t, usedVolume(t), newBtrfs(t), "--sparse=never") }, "attribute C"},
		"reflinked on XFS": {func(t *testing.T) string {
			dir := newXFS(t)
			return copyTo(t, create(t, dir), dir, "--reflink=always")
		}, "shares blocks"},
		"holes filled again": {func(t *testing.T) string {
			return copyTo(t, copyTo(t, create(t, t.TempDir()), t.TempDir(), "--sparse=always"), t.TempDir(), "--sparse=never")
		}, ""},
		"zeros made holes": {func(t *testing.T) string { return copyTo(t, create(t, t.TempDir()), t.TempDir(), "--sparse=always") }, "has holes"},
	}, func(t *testing.T, c origin) {
		s := serve(t, c.disk(t))
		got := runJSON[struct{ Health, Caveat string }](t, thinbdPath(t), "status", s.disk, "--json")
		warned := strings.Contains(s.log(), "on a full host")
		if got.Health != "ok" || warned != (c.caveat != "") || warned != (got.Caveat != "") || !strings.Contains(got.Caveat, c.caveat) {
			t.Errorf("the status has %+v, and the log warned: %v", got, warned)
		}
	})
}
