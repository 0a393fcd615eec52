package test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/volume"
)

func TestDirect(t *testing.T) {
	s := serve(t, newPath(t), "--size", "64M", "--cache", "256K", "--direct")
	exercise(t, s, true)
}

func TestBlockDevice(t *testing.T) {
	for _, direct := range []bool{false, true} {
		t.Run(fmt.Sprint("direct=", direct), func(t *testing.T) {
			device := loopDevice(t, 256*mib)
			refused(t, device, 1, notVolume, "serve", device, "--size", "64M", "--unix", socketPath(t))
			thinbd(t, "create", device, "--size", "64M")
			if got := inspect(t, device).CapacityBytes; got != 256*mib {
				t.Errorf("the capacity is %d, not the device's size", got)
			}
			refused(t, device, 1, "--force", "create", device, "--size", "64M")

			s := serve(t, device, "--cache", "256K", fmt.Sprint("--direct=", direct))
			refused(t, device, 1, "in use", "create", device, "--size", "64M", "--force")
			if socket := s.printed("Control"); filepath.Dir(socket) == filepath.Dir(device) {
				t.Errorf("the control socket is %s", socket)
			}
			s.resize(512 * kib)
			exercise(t, s, direct)
		})
	}
}

// exercise puts aligned and unaligned I/O through a disk of 64 MiB.
func exercise(t *testing.T, s *server, direct bool) {
	t.Helper()
	if got := opensDirect(t, s); got != direct {
		t.Errorf("O_DIRECT is %v, want %v", got, direct)
	}
	qemuIO(t, s.uri, "write -P 1 4001 200", "write -P 2 4100 1",
		"read -P 0 0 4001", "read -P 1 4001 99", "read -P 2 4100 1", "read -P 1 4101 100")
	fio(t, s.uri, "--rw=randwrite", "--bsrange=512-64k", "--iodepth=32", "--size=64m", "--io_size=16m", "--verify=crc32c")
	roundTrip(t, s, 64*mib)
}

// opensDirect reports whether the server has its volume open with O_DIRECT.
func opensDirect(t *testing.T, s *server) bool {
	t.Helper()
	disk, err := os.Stat(s.disk)
	must(t, err)
	proc := fmt.Sprint("/proc/", s.cmd.Process.Pid)
	fds, err := os.ReadDir(filepath.Join(proc, "fd"))
	must(t, err)
	for _, fd := range fds {
		if file, err := os.Stat(filepath.Join(proc, "fd", fd.Name())); err != nil || !os.SameFile(file, disk) {
			continue
		}
		info, err := os.ReadFile(filepath.Join(proc, "fdinfo", fd.Name()))
		must(t, err)
		flags, err := strconv.ParseInt(string(regexp.MustCompile(`flags:\s+(\d+)`).FindSubmatch(info)[1]), 8, 64)
		must(t, err)
		if flags&syscall.O_DIRECT != 0 {
			return true
		}
	}
	return false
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
	time.AfterFunc(200*time.Millisecond, func() { probe.Close() })
	must(t, volume.Create(device, volume.CreateOptions{Size: 1 << 30}))
}
