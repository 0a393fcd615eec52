package test

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// cluster is a Ceph cluster from scripts/ceph-one-node.
type cluster struct{ script, dir string }

func startCeph(t *testing.T) cluster {
	t.Helper()
	needTools(t, "ceph-mon", "ceph-osd", "rbd", "qemu-storage-daemon")
	needLoopDevices(t)
	free, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	port := free.Addr().(*net.TCPAddr).Port
	must(t, free.Close())

	// The folder holds sockets, so its path must be short.
	c := cluster{checkoutPath(t, "scripts/ceph-one-node"), filepath.Join(filepath.Dir(socketPath(t)), "ceph")}
	t.Cleanup(func() {
		if out, err := exec.Command(c.script, "down", c.dir).CombinedOutput(); err != nil {
			t.Errorf("stopping Ceph: %v\n%s", err, out)
		}
	})
	run(t, "env", fmt.Sprint("PORT=", port), c.script, "up", c.dir)
	return c
}

func (c cluster) conf() string { return filepath.Join(c.dir, "ceph.conf") }

func (c cluster) rbd(t *testing.T, args ...string) {
	t.Helper()
	run(t, "rbd", append([]string{"--conf", c.conf()}, args...)...)
}

// uri is how QEMU's tools name an image.
func (c cluster) uri(image string) string { return "rbd:rbd/" + image + ":conf=" + c.conf() }

// mapImage returns a block device on an image, through a client of Ceph of its
// own, as another host would have.
func (c cluster) mapImage(t *testing.T, image string) string {
	t.Helper()
	file := newPath(t)
	must(t, os.WriteFile(file, nil, 0o600))
	// It must outlive the test's context, for the device to be detached.
	export := exec.Command("qemu-storage-daemon",
		"--blockdev", fmt.Sprintf("driver=rbd,node-name=image,pool=rbd,image=%s,conf=%s,cache.direct=on,discard=unmap", image, c.conf()),
		"--export", "type=fuse,id=export,node-name=image,writable=on,mountpoint="+file)
	export.SysProcAttr, export.Stderr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}, t.Output()
	must(t, export.Start())
	t.Cleanup(func() {
		_ = unix.Unmount(file, unix.MNT_DETACH) // it may not have got that far
		must(t, export.Process.Kill())
		_ = export.Wait() // it says that it was killed
	})
	waitFor(t, "QEMU to export the image", func() bool { return stat(t, file).Size() > 0 })
	return attachLoop(t, file, "--direct-io=on")
}
