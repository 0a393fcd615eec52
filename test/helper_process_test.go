package test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// descriptorsOf returns the links in /proc to what a process has open.
func descriptorsOf(t *testing.T, process *os.Process) []string {
	t.Helper()
	links, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", process.Pid))
	must(t, err)
	return links
}

// descriptorsOn returns those of them that lead to the file at path.
func descriptorsOn(t *testing.T, process *os.Process, path string) []string {
	t.Helper()
	want := stat(t, path)
	return slices.DeleteFunc(descriptorsOf(t, process), func(link string) bool {
		got, err := os.Stat(link)
		return err != nil || !os.SameFile(got, want)
	})
}

func waitUntilOpen(t *testing.T, process *os.Process, path string) {
	t.Helper()
	waitFor(t, "thinbd to open "+path, func() bool { return len(descriptorsOn(t, process, path)) > 0 })
}
