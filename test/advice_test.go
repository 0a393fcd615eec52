package test

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
)

type cacheAdvice struct {
	Curve []struct {
		SizeBytes int64   `json:"size_bytes"`
		MissRatio float64 `json:"miss_ratio"`
	} `json:"curve"`
	RecommendedBytes int64 `json:"recommended_bytes"`
}

func TestAdviceEndsInACommandThatWorks(t *testing.T) {
	slow(t)
	disk, from := fragmentedVolume(t, gib, 300*kib)
	short := shortPath(t)
	must(t, os.Rename(disk, short))
	s := serve(t, short, "--cache", "256K")
	advise := func() cacheAdvice {
		return runJSON[cacheAdvice](t, thinbdPath(t), "cache", "advise", s.disk, "--json")
	}
	if out := run(t, thinbdPath(t), "cache", "advise", s.disk); !strings.Contains(out, "too little") || advise().RecommendedBytes != 0 {
		t.Errorf("before any load:\n%s", out)
	}

	fio(t, s.uri, "--rw=randread", "--bs=4k", fmt.Sprint("--offset=", from), "--io_size=160m", "--norandommap", "--iodepth=16")
	a := advise()
	if len(a.Curve) < 4 || a.Curve[0].MissRatio < 0.1 || a.Curve[1].MissRatio != 0 ||
		a.RecommendedBytes != a.Curve[1].SizeBytes || a.RecommendedBytes > 512*kib {
		t.Fatalf("on a map of %d pages: %+v", status(t, s.disk).TreePages, a)
	}
	s.expectMetrics(`thinbd_cache_advice_miss_ratio{size_bytes="524288"} 0`)

	out := run(t, thinbdPath(t), "cache", "advise", s.disk)
	thinbd(t, strings.Fields(regexp.MustCompile(`cache resize .*`).FindString(out))...)
	if out := run(t, thinbdPath(t), "cache", "advise", s.disk); !strings.Contains(out, fmt.Sprint(a.RecommendedBytes/kib, " KiB, which the cache has")) {
		t.Errorf("after following the advice:\n%s", out)
	}
}

func TestAdviceForASmallMapJustHoldsIt(t *testing.T) {
	slow(t)
	disk, from := fragmentedVolume(t, 4*gib, 2800*kib)
	s := serve(t, disk)
	readAll := func() (misses int64) {
		before := status(t, disk).Cache.Misses
		fio(t, s.uri, "--rw=randread", "--bs=4k", fmt.Sprint("--offset=", from), "--io_size=100m", "--norandommap", "--iodepth=16")
		return status(t, disk).Cache.Misses - before
	}
	readAll()
	mapBytes := status(t, disk).TreePages * blockSize
	size := runJSON[cacheAdvice](t, thinbdPath(t), "cache", "advise", disk, "--json").RecommendedBytes
	if size < mapBytes || size > mapBytes*4/3 {
		t.Fatalf("%d bytes are recommended for a map of %d", size, mapBytes)
	}
	s.expectMetrics(fmt.Sprintf("thinbd_cache_advice_miss_ratio{size_bytes=\"%d\"} 0\n", size),
		fmt.Sprintf("thinbd_cache_advice_recommended_bytes %g\n", float64(size)))

	s.resize(size)
	if misses := readAll(); misses != 0 {
		t.Errorf("%d misses after shrinking to the recommended size", misses)
	}
	s.resize(256 * kib)
	readAll()
	s.resize(size)
	readAll()
	if misses := readAll(); misses != 0 {
		t.Errorf("%d misses after growing to the recommended size, and filling it", misses)
	}
}
