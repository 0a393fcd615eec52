// Package test drives the thinbd binary from outside, with the clients that
// people use: the Linux kernel, fio, libnbd and QEMU. A test skips if its tools
// are missing; scripts/test installs them. The slow ones skip under -short.
//
// Tests that take long run in parallel. Those that count memory, extents or cache
// hits do not, nor do those that look for the only server in the runtime folder.
// On a busy machine, give go test the -timeout that scripts/test does.
package test

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

const (
	kib int64 = 1 << 10
	mib int64 = 1 << 20
	gib int64 = 1 << 30
	tib int64 = 1 << 40

	blockSize = 4 * kib
)

// binDir holds the programs under test, and their runtime folder.
var binDir string

func TestMain(m *testing.M) {
	flag.Parse()
	lifetime += *soakFlag
	err := os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin")
	if err == nil {
		binDir, err = os.MkdirTemp("", "thinbd-bin")
	}
	if err == nil {
		// The tests must never find a server that they did not start.
		err = os.Setenv("THINBD_RUNTIME_DIR", filepath.Join(binDir, "run"))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(binDir)
	m.Run()
}

var build = sync.OnceValue(func() error {
	if out, err := exec.Command("go", "build", "-o", binDir, "../cmd/...").CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, out)
	}
	// go test reuses a result unless a file that the test looked at has changed.
	return filepath.WalkDir("..", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == ".git" && entry.IsDir() {
			return fs.SkipDir
		}
		if err == nil && strings.HasSuffix(path, ".go") {
			_, err = os.Stat(path)
		}
		return err
	})
})

// thinbdPath returns the path of thinbd, built from this checkout.
func thinbdPath(t *testing.T) string {
	t.Helper()
	must(t, build())
	return filepath.Join(binDir, "thinbd")
}

func simPath(t *testing.T) string {
	t.Helper()
	return thinbdPath(t) + "-sim"
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func needTools(t *testing.T, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			t.Skipf("%s is not installed; scripts/test installs it", name)
		}
	}
}

func slow(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("too slow for -short")
	}
}

// parallelCases runs a subtest for each case, beside each other and beside other tests.
func parallelCases[Case any](t *testing.T, cases map[string]Case, test func(*testing.T, Case)) {
	t.Parallel()
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, c)
		})
	}
}
