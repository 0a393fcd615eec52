package test

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

// The size 1.1G in bytes, and in whole blocks.
const (
	unroundedSize int64 = 1_181_116_006
	roundedSize   int64 = 1_181_118_464
)

func TestASizeWithAFractionIsRoundedUp(t *testing.T) {
	check := func(how, disk, said string) {
		t.Helper()
		s := serve(t, disk, "--size", "1.1G")
		seen := runJSON[struct {
			Size int64 `json:"virtual-size"`
		}](t, "qemu-img", "info", "--output=json", s.uri).Size
		s.stop()
		if size := inspect(t, disk).SizeBytes; size != roundedSize || seen != size || !strings.Contains(said, "rounded up") {
			t.Errorf("%s made %d bytes, which QEMU sees as %d, and said %q", how, size, seen, said)
		}
	}
	disk := newPath(t)
	check("create", disk, run(t, thinbdPath(t), "create", disk, "--size", "1.1G"))

	config := newPath(t)
	must(t, os.WriteFile(config, []byte("size = '1.1G'"), 0o600))
	for _, flag := range []string{"--size=1.1G", "--config=" + config} {
		s := serve(t, newPath(t), flag)
		s.stop()
		check("serve "+flag, s.disk, s.stdout())
	}

	s := serve(t, newPath(t), "--size", "1G")
	said := run(t, thinbdPath(t), "grow", s.disk, "1.1G")
	s.stop()
	check("grow", s.disk, said)
}

func TestASizeWithAFractionFitsAnUnroundedVolume(t *testing.T) {
	disk := newPath(t)
	thinbd(t, "create", disk, "--size", fmt.Sprint(unroundedSize))
	s := serve(t, disk, "--size", "1.1G")
	if size := exportSize(t, s); size != unroundedSize || strings.Contains(s.stdout(), "rounded up") {
		t.Errorf("the disk has %d bytes:\n%s", size, s.stdout())
	}
	for range 2 {
		thinbd(t, "grow", disk, "1.1G")
		s.restart()
		if size := exportSize(t, s); size != roundedSize {
			t.Errorf("after grow, the disk has %d bytes", size)
		}
	}
	s.stop()
	refused(t, disk, 1, "but --size says", "serve", disk, "--size", fmt.Sprint(unroundedSize), "--unix", socketPath(t))
}
