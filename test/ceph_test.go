package test

import (
	"fmt"
	"strings"
	"testing"
)

// The parts share one cluster, which takes long to start.
func TestCeph(t *testing.T) {
	slow(t)
	t.Parallel()
	c := startCeph(t)
	t.Run("a volume moves between hosts", c.testFailover)
	t.Run("a host is fenced", c.testFencing)
	t.Run("rbd reads our streams", c.testImportDiff)
	t.Run("we read the streams of rbd", c.testExportDiff)
}

func (c cluster) testFailover(t *testing.T) {
	c.rbd(t, "create", "volume", "--size", "256M", "--image-feature", "layering")
	a, b := c.mapImage(t, "volume"), c.mapImage(t, "volume")
	thinbd(t, "create", a, "--size", fmt.Sprint(sharedSize))
	model := blockModel{}
	second := failOver(serve(t, a), b, model)
	c.outlastOSD(second, model)
	freezeOut(second, a, model)
}

// outlastOSD keeps the OSD down until the server's lease has lapsed.
func (c cluster) outlastOSD(s *server, model blockModel) {
	t := s.t
	t.Helper()
	run(t, c.script, "kill-osd", c.dir)
	var output strings.Builder
	write := command(t, "qemu-io", qemuIOArgs(s.uri, []string{"write -P 7 1M 4k", "flush"})...)
	write.Stdout, write.Stderr = &output, &output
	must(t, write.Start())
	waitFor(t, "the lease to lapse", func() bool {
		return strings.Contains(fmt.Sprint(status(t, s.disk).Problems), "renew the volume's mark")
	})
	run(t, c.script, "start-osd", c.dir)
	if err := write.Wait(); err != nil {
		t.Fatalf("a write during the outage: %v\n%s", err, &output)
	}
	model[mib] = 7
	model.verifyStart(s)
	awaitHealth(s, "ok", "")
}

// These are the steps of "Fencing on Ceph" in docs/shared-storage.md.
func (c cluster) testFencing(t *testing.T) {
	t.Parallel()
	c.rbd(t, "create", "fenced", "--size", "256M")
	a := c.mapImage(t, "fenced")
	thinbd(t, "create", a, "--size", fmt.Sprint(sharedSize))
	first, model := serve(t, a), blockModel{}
	model.write(first, everyOther(blockSize, 100))

	locks := runJSON[[]struct{ ID, Locker, Address string }](t, "rbd", "--conf", c.conf(), "lock", "ls", "fenced", "--format=json")
	if len(locks) != 1 {
		t.Fatalf("the image has the locks %+v", locks)
	}
	run(t, "ceph", "--conf", c.conf(), "osd", "blocklist", "add", locks[0].Address, "86400")
	c.rbd(t, "lock", "rm", "fenced", locks[0].ID, locks[0].Locker)

	second := serve(t, c.mapImage(t, "fenced"))
	awaitHealth(first, "failed", "mark")
	model.verify(second, sharedSize)
	second.stop()
	inspect(t, second.disk)
}
