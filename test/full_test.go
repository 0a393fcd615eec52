package test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// crampedSize is the size of a disk whose host holds under half of it.
const crampedSize = 48 * mib

// cramped is a served disk that is filled from the front, every other block.
type cramped struct {
	*server
	model blockModel
	next  int64 // nothing was written from here on
}

func serveCramped(t *testing.T, disk string, flags ...string) *cramped {
	t.Helper()
	thinbd(t, append([]string{"create", disk, "--size", fmt.Sprint(crampedSize)}, flags...)...)
	return startCramped(t, disk)
}

func startCramped(t *testing.T, disk string) *cramped {
	t.Helper()
	return &cramped{serve(t, disk, "--cache", "256K", "--log-format", "json"), blockModel{}, mib}
}

// fresh returns n offsets that were never written.
func (c *cramped) fresh(n int) []int64 {
	offsets := everyOther(c.next, n)
	if c.next += 2 * blockSize * int64(n); c.next > crampedSize {
		c.t.Fatal("the whole disk was written without ENOSPC")
	}
	return offsets
}

func (c *cramped) fill() {
	c.t.Helper()
	for refused := 0; refused == 0; {
		refused = c.model.tryWrite(c.server, c.fresh(250))
	}
}

// spread returns the offset of every nth block that holds data, which touches
// every leaf of the map.
func (c *cramped) spread(n int) (offsets []int64) {
	seen := 0
	for off := int64(0); off < c.next; off += blockSize {
		if c.model[off] == 0 {
			continue
		}
		if seen++; seen%n == 0 {
			offsets = append(offsets, off)
		}
	}
	return offsets
}

// assertFullButWorking demands that only new data is refused.
func (c *cramped) assertFullButWorking() {
	c.t.Helper()
	// A restart or a checkpoint may have given back a few blocks.
	if refused := c.model.tryWrite(c.server, c.fresh(64)); refused == 0 {
		c.t.Fatal("no write got ENOSPC")
	}
	c.model.write(c.server, c.spread(50))
	c.model.verify(c.server, crampedSize)
	c.expectHealth("degraded", "full")
}

// recoverFromKill starts the killed server, and demands that it had a log to replay.
func (c *cramped) recoverFromKill() {
	c.t.Helper()
	inspect(c.t, c.disk)
	c.start()
	if found := awaitLogged(c.server, "recovered a volume that was not closed"); len(found) != 1 || found[0].LogRecords == 0 {
		c.t.Fatalf("want one replay of a log with records, got %+v", found)
	}
}

func (c *cramped) finish() {
	c.t.Helper()
	c.restart()
	c.model.verify(c.server, crampedSize)
	c.stop()
	inspect(c.t, c.disk)
}

// onHost serves a new volume on a file system with 24 MiB of room.
func onHost(mount func(*testing.T) string) func(*testing.T) *cramped {
	return func(t *testing.T) *cramped {
		dir := mount(t)
		leaveRoom(t, dir, 24*mib)
		return serveCramped(t, filepath.Join(dir, "disk.img"))
	}
}

// sparseCopy serves a copy that has holes for its log and its reserve.
func sparseCopy(t *testing.T) *cramped {
	original, dir := newPath(t), newTmpfs(t)
	disk := filepath.Join(dir, "disk.img")
	thinbd(t, "create", original, "--size", fmt.Sprint(crampedSize))
	leaveRoom(t, dir, 24*mib)
	run(t, "cp", "--sparse=always", original, disk)
	if held := hostBytes(t, disk); held > mib {
		t.Fatalf("the copy takes %d bytes", held)
	}
	return startCramped(t, disk)
}

// The table of hosts in docs/durability.md rests on this test.
func TestAFullVolumeKeepsWorking(t *testing.T) {
	parallelCases(t, map[string]func(t *testing.T) *cramped{
		"ext4":                 onHost(newExt4),
		"XFS":                  onHost(newXFS),
		"XFS with 16K blocks":  onHost(newXFS16),
		"btrfs":                onHost(newBtrfs),
		"overlay on btrfs":     onHost(overlayOnBtrfs),
		"tmpfs":                onHost(newTmpfs),
		"exFAT, without holes": onHost(newExFAT),
		"sparse copy":          sparseCopy,
		"device":               func(t *testing.T) *cramped { return serveCramped(t, loopDevice(t, 12*mib)) },
		"capacity": func(t *testing.T) *cramped {
			return serveCramped(t, filepath.Join(newExt4(t), "disk.img"), "--capacity", "12M")
		},
	}, func(t *testing.T, start func(*testing.T) *cramped) {
		c := start(t)
		c.fill()
		c.assertFullButWorking()
		c.stop()
		inspect(t, c.disk)
		c.start()
		c.assertFullButWorking()

		// Fill it again with a log that touches every leaf.
		holes := c.spread(20)
		c.model.trim(c.server, holes)
		c.restart()
		c.model.tryWrite(c.server, holes)
		c.fill()
		c.kill()
		c.recoverFromKill()
		c.assertFullButWorking()

		// What a trim frees can be written again, also once the host has had it back.
		c.model.trimRange(c.server, 4*mib, 8*mib)
		c.restart()
		c.model.write(c.server, c.fresh(500))
		c.finish()

		if filepath.Base(t.Name()) != "device" {
			assertSpaceComesBack(c.server)
		}
	})
}

// assertSpaceComesBack gives a stopped server's volume room, writes to it in
// streams and at random, and demands that a trim gives the host all of it back.
func assertSpaceComesBack(s *server) {
	t, dir := s.t, filepath.Dir(s.disk)
	t.Helper()
	removeHog(t, dir)
	thinbd(t, "grow", s.disk, "16G")
	thinbd(t, "capacity", s.disk, "none")
	withoutVolume := freeBytes(t, dir) + hostBytes(t, s.disk)
	s.start()
	qemuIO(t, s.uri, streams(6, 9*mib)...)
	fio(t, s.uri, "--rw=randwrite", "--bs=4k", "--iodepth=32", "--size=16g", "--io_size=32m", "--random_generator=lfsr", "--end_fsync=1")
	if got := status(t, s.disk); got.Health != "ok" || hostBytes(t, s.disk) < 86*mib {
		t.Errorf("with room again, the file takes %d bytes, and the health is %s: %q", hostBytes(t, s.disk), got.Health, got.Problems)
	}
	fio(t, s.uri, "--rw=trim", "--bs=1g", "--size=16g")
	// Btrfs can keep space that du no longer counts, so ask the file system too.
	waitFor(t, "the trimmed volume to take under 24 MiB, and to be no longer", func() bool {
		return max(hostBytes(t, s.disk), stat(t, s.disk).Size(), withoutVolume-freeBytes(t, dir)) < 24*mib
	})
	s.stop()
	inspect(t, s.disk)
	t.Logf("with everything trimmed, it takes %d KiB", hostBytes(t, s.disk)/kib)
}

func TestAnotherFileTakesTheSpace(t *testing.T) {
	parallelCases(t, map[string]func(*testing.T) string{"tmpfs": smallTmpfs, "ext4": smallExt4}, func(t *testing.T, mount func(*testing.T) string) {
		dir := mount(t)
		c := serveCramped(t, filepath.Join(dir, "disk.img"))
		if socket := c.printed("Control"); filepath.Dir(socket) != dir {
			t.Errorf("with room beside the volume, the control socket is %s", socket)
		}
		c.model.write(c.server, c.fresh(2000))
		hog(t, dir)
		c.kill()
		must(t, os.Remove(c.disk+".ctl"))
		hog(t, dir)
		c.recoverFromKill()
		if socket := c.printed("Control"); filepath.Dir(socket) == dir {
			t.Errorf("with no inode left, the control socket is %s", socket)
		}
		hog(t, dir)
		c.assertFullButWorking()

		for _, end := range []func(){c.stop, c.kill} {
			before, holes := hostBytes(t, c.disk), c.spread(4)
			c.model.trim(c.server, holes)
			waitFor(t, "the trimmed space to reach the host", func() bool {
				return hostBytes(t, c.disk) <= before-int64(len(holes))*blockSize*9/10
			})
			syncFS(t, dir)
			hog(t, dir)
			c.assertFullButWorking()
			end()
			hog(t, dir)
			inspect(t, c.disk)
			c.start()
			c.assertFullButWorking()
		}

		removeHog(t, dir)
		c.model.write(c.server, c.fresh(500))
		c.expectHealth("ok", "")
		c.finish()
	})
}

func TestTheLogAndStatusWarnAsTheCapacityRunsOut(t *testing.T) {
	t.Parallel()
	const capacity, warning = 32 * mib, "the volume is running out of space"
	s := serve(t, newPath(t), "--size", "1G", "--capacity", "32M", "--log-format", "json")
	var end int64
	fillTo := func(percent int64) {
		more := (capacity*percent/100 - status(t, s.disk).UsedBytes) &^ (blockSize - 1)
		qemuIO(t, s.uri, fmt.Sprintf("write -P 1 %d %d", end, more))
		end += more
	}
	expect := func(health, problem string, percents ...int64) {
		t.Helper()
		waitFor(t, "the warnings", func() bool { return len(logged(s, warning)) >= len(percents) })
		s.expectHealth(health, problem)
		got := logged(s, warning)
		if !slices.EqualFunc(got, percents, func(e logEntry, percent int64) bool {
			return e.Level == "warn" && e.Percent == percent && e.CapacityBytes == capacity && 100*e.UsedBytes >= percent*capacity
		}) {
			t.Fatalf("want warnings at %v percent, got %+v", percents, got)
		}
	}

	fillTo(78)
	expect("ok", "[]")
	fillTo(82)
	expect("degraded", "running out of space", 80)
	fillTo(93)
	expect("degraded", "running out of space", 80)
	fillTo(97)
	expect("degraded", "nearly full", 80, 95)
	s.restart()
	expect("degraded", "nearly full", 80, 95)

	qemuIO(t, s.uri, "discard 0 16M")
	waitFor(t, "the trimmed space to reach the host", func() bool { return hostBytes(t, s.disk) < 20*mib })
	expect("ok", "[]", 80, 95)
	fillTo(82)
	expect("degraded", "running out of space", 80, 95, 80)
}

func TestCreatingOnAFullHostLeavesNothing(t *testing.T) {
	// The first has no room for the log, and the second none for the reserve.
	for _, size := range []string{"4m", "10m"} {
		t.Run(size, func(t *testing.T) {
			dir, socket := mountFS(t, "tmpfs", "tmpfs", "size="+size), socketPath(t)
			disk := filepath.Join(dir, "disk.img")
			cause := disk + ": no space left on device; an empty volume takes up to 13 MiB"
			failsWith(t, 1, cause, "create", disk, "--size", "1T")
			failsWith(t, 1, cause, "serve", disk, "--size", "1T", "--unix", socket)
			assertEmpty(t, dir)
			assertEmpty(t, filepath.Dir(socket))

			must(t, os.WriteFile(disk, nil, 0o600))
			failsWith(t, 1, cause, "create", disk, "--size", "1T")
			if held := hostBytes(t, disk); held != 0 {
				t.Errorf("an empty file was left with %d bytes", held)
			}
		})
	}
	t.Run("13m is enough", func(t *testing.T) {
		disk := filepath.Join(mountFS(t, "tmpfs", "tmpfs", "size=13m"), "disk.img")
		serve(t, disk, "--size", "1P").stop()
		inspect(t, disk)
	})
}
