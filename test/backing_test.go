package test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestDirect(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "64M", "--cache", "256K", "--direct")
	exerciseDirect(t, s)
}

func TestBlockDevice(t *testing.T) {
	parallelCases(t, map[string]bool{"by default": false, "direct": true}, func(t *testing.T, direct bool) {
		device := loopDevice(t, 256*mib)
		refused(t, device, 1, notVolume, "serve", device, "--size", "64M", "--unix", socketPath(t))
		thinbd(t, "create", device, "--size", "64M")
		if got := inspect(t, device).CapacityBytes; got != 256*mib {
			t.Errorf("the capacity is %d, not the device's size", got)
		}
		refused(t, device, 1, "--force", "create", device, "--size", "64M")

		s := serve(t, device, "--cache", "256K", fmt.Sprint("--direct=", direct))
		failsWith(t, 1, "in use", "create", device, "--size", "64M", "--force")
		if socket := s.printed("Control"); filepath.Dir(socket) == filepath.Dir(device) {
			t.Errorf("the control socket is %s", socket)
		}
		s.resize(512 * kib)
		exerciseDirect(t, s) // the mark needs O_DIRECT, whatever the flag says
	})
}

// exerciseDirect demands O_DIRECT, and puts aligned and unaligned I/O through a disk of 64 MiB.
func exerciseDirect(t *testing.T, s *server) {
	t.Helper()
	if !opensDirect(t, s) {
		t.Error("the volume is not open with O_DIRECT")
	}
	qemuIO(t, s.uri, "write -P 1 4001 200", "write -P 2 4100 1",
		"read -P 0 0 4001", "read -P 1 4001 99", "read -P 2 4100 1", "read -P 1 4101 100")
	fio(t, s.uri, "--rw=randwrite", "--bsrange=512-64k", "--iodepth=32", "--size=64m", "--io_size=16m", "--verify=crc32c")
	roundTrip(t, s, 64*mib)
}

// opensDirect reports whether the server has its volume open with O_DIRECT.
func opensDirect(t *testing.T, s *server) bool {
	t.Helper()
	return slices.ContainsFunc(descriptorsOn(t, s.cmd.Process, s.disk), func(link string) bool {
		info := readFile(t, strings.Replace(link, "/fd/", "/fdinfo/", 1))
		flags, err := strconv.ParseInt(regexp.MustCompile(`flags:\s+(\d+)`).FindStringSubmatch(info)[1], 8, 64)
		must(t, err)
		return flags&unix.O_DIRECT != 0
	})
}

func TestAWriterShowsThroughAnotherNodeOfItsDevice(t *testing.T) {
	device, node := loopDevice(t, 64*mib), filepath.Join(mountFS(t, "tmpfs", "tmpfs", "size=1m"), "node")
	var stat unix.Stat_t
	must(t, unix.Stat(device, &stat))
	must(t, unix.Mknod(node, unix.S_IFBLK|0o600, int(stat.Rdev)))
	thinbd(t, "create", device, "--size", "1G")
	s := serve(t, device)
	failsWith(t, 1, "in use", "check", node)
	thinbd(t, "grow", node, "2G", "--control", s.printed("Control"))
	s.stop()
	if got := inspect(t, node).SizeBytes; got != 2<<30 {
		t.Errorf("the disk has %d bytes", got)
	}
}

func TestAPassingLockOnADeviceIsWaitedFor(t *testing.T) {
	device := loopDevice(t, 64*mib)
	probe, err := os.Open(device)
	must(t, err)
	must(t, unix.Flock(int(probe.Fd()), unix.LOCK_SH))
	defer probe.Close()
	create := command(t, thinbdPath(t), "create", device, "--size", "1G")
	create.Stderr = t.Output()
	must(t, create.Start())
	// Once it has the device open, it tries the lock and then sleeps.
	waitUntilOpen(t, create.Process, device)
	must(t, unix.Flock(int(probe.Fd()), unix.LOCK_UN))
	must(t, create.Wait())
}
