package test

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
)

var resizes = flag.Int("resizes", 8, "how many resizes must complete while fio runs")

func TestFioVerifiesWhileTheCacheIsResized(t *testing.T) {
	slow(t)
	t.Parallel()
	const size, smallest, largest = 8 * gib, 256 * kib, 256 * mib
	disk, from := fragmentedVolume(t, size, 32*smallest)
	s := serve(t, disk, "--cache", "256K", "--cache-max", "256M")

	// Two connections, on a half of the fragmented part each.
	half := (size - from) / 2
	job := []string{
		"--numjobs=2", fmt.Sprint("--offset=", from), fmt.Sprint("--size=", half), fmt.Sprint("--offset_increment=", half),
		"--iodepth=32", "--rw=randwrite", "--bssplit=512/10:4k/70:12k/15:64k/5", "--io_size=96m", "--verify=crc32c",
	}
	var last []string
	underLoad, withDirtyPages := 0, 0
	for round := 1; underLoad < *resizes; round++ {
		if round > 10**resizes {
			t.Fatalf("only %d resizes completed during %d runs of fio", underLoad, round)
		}
		last = append(slices.Clone(job), fmt.Sprint("--randseed=", round))
		whileFioRuns(t, s, append(last, "--verify_backlog=1024", "--fsync=2000"), func() {
			before := status(t, disk)
			s.resize(smallest + largest - before.Cache.SizeBytes)
			after := status(t, disk)
			if len(before.Clients) == 2 && len(after.Clients) == 2 {
				underLoad++
				if before.Cache.SizeBytes == largest && before.Cache.DirtyPages > 0 {
					withDirtyPages++
				}
			}
		})
	}
	t.Logf("%d resizes completed under load; %d were shrinks of a cache with dirty pages", underLoad, withDirtyPages)
	if health := status(t, disk).Health; health != "ok" || withDirtyPages == 0 {
		t.Errorf("health is %q after %d shrinks with dirty pages", health, withDirtyPages)
	}

	s.restart()
	fio(t, s.uri, append(last, "--verify_only")...)
	s.stop()
	if pages := inspect(t, disk).TreePages; pages*blockSize < 20*smallest {
		t.Errorf("the map shrank to %d pages, which is not 20 times the smallest cache", pages)
	}
}

// whileFioRuns calls step again and again until fio ends, which must succeed.
func whileFioRuns(t *testing.T, s *server, args []string, step func()) {
	t.Helper()
	var output strings.Builder
	load := command(t, "fio", fioArgs(s.uri, args...)...)
	load.Stdout, load.Stderr = &output, &output
	must(t, load.Start())
	ended := make(chan error, 1)
	go func() { ended <- load.Wait() }()
	for len(ended) == 0 {
		step()
	}
	if err := <-ended; err != nil {
		t.Fatalf("fio %q: %v\n%s", args, err, &output)
	}
}

func TestAShrinkGivesMemoryBack(t *testing.T) {
	slow(t)
	const size, full = 64 * gib, 32 * mib
	disk, from := fragmentedVolume(t, size, full+full/8)
	s := serve(t, disk, "--cache", "32M")
	idle := s.resident()

	for _, small := range []int64{full / 2, 256 * kib} {
		s.resize(full)
		// A read every 512 KiB visits every leaf.
		fio(t, s.uri, "--rw=randread", "--bs=4k", "--blockalign=512k", "--norandommap", "--iodepth=16",
			fmt.Sprint("--offset=", from), fmt.Sprint("--size=", size-from), "--io_size=256m")
		s.resize(full) // so that the first use of the control socket is not measured
		before := s.resident()
		if before-idle < full {
			t.Fatalf("the cache is not full: memory rose by %d KiB", (before-idle)/kib)
		}
		s.resize(small)
		fell, given := before-s.resident(), full-small
		t.Logf("giving up %d KiB of pages took %d KiB (%.1f%%) off %d KiB", given/kib, fell/kib, 100*float64(fell)/float64(given), before/kib)
		if fell < given*9/10 {
			t.Error("that is less than 90%")
		}
	}
}

func TestReservedSpaceCostsNoMemory(t *testing.T) {
	idle := func(flags ...string) int64 {
		return serve(t, newPath(t), append(flags, "--size", "1T")...).resident()
	}
	least, usual, vast := idle("--cache", "256K", "--cache-max", "256K"), idle(), idle("--cache-max", "256G")
	t.Logf("idle: %d KiB with the least --cache-max, %d KiB with the default, %d KiB with 256G", least/kib, usual/kib, vast/kib)
	if max(usual, vast) > least+8*mib {
		t.Error("the reservation takes memory")
	}
}
