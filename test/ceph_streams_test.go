package test

import (
	"os"
	"path/filepath"
	"testing"
)

// streamChanges make three states of a disk, each from the one before.
var streamChanges = []struct {
	snapshot string
	commands []string
}{
	{"one", []string{"write -P 1 0 5M", "write -P 2 9M 4k", "write -P 3 31M 1M"}},
	{"two", []string{"write -P 4 4k 8k", "discard 4M 1M", "write -P 5 20M 64k"}},
	{"three", []string{"write -P 6 20M 4k", "discard 0 4M"}},
}

func (c cluster) testImportDiff(t *testing.T) {
	t.Parallel()
	s, dir := serve(t, newPath(t), "--size", "32M"), t.TempDir()
	c.rbd(t, "create", "imported", "--size", "4M")
	var since []string
	for _, change := range streamChanges {
		qemuIO(t, s.uri, change.commands...)
		name, stream := "default@"+change.snapshot, filepath.Join(dir, change.snapshot)
		thinbd(t, "snapshot", s.disk, name)
		must(t, os.WriteFile(stream, []byte(sent(t, s.disk, append([]string{name}, since...)...)), 0o600))
		c.rbd(t, "import-diff", stream, "imported")
		expectSameImage(t, s.export(name), c.uri("imported@"+change.snapshot))
		since = []string{"--since", name}
	}

	merged := filepath.Join(dir, "merged")
	c.rbd(t, "merge-diff", filepath.Join(dir, "two"), filepath.Join(dir, "three"), merged)
	c.rbd(t, "merge-diff", filepath.Join(dir, "one"), merged, merged+".full")
	c.rbd(t, "create", "merged", "--size", "4M")
	c.rbd(t, "import-diff", merged+".full", "merged")
	expectSameImage(t, s.uri, c.uri("merged@three"))
}

func (c cluster) testExportDiff(t *testing.T) {
	t.Parallel()
	s, dir := serve(t, newPath(t), "--size", "1M"), t.TempDir()
	c.rbd(t, "create", "exported", "--size", "32M")
	var since []string
	for _, change := range streamChanges {
		qemuIO(t, c.uri("exported"), change.commands...)
		name, stream := "exported@"+change.snapshot, filepath.Join(dir, change.snapshot)
		c.rbd(t, "snap", "create", name)
		c.rbd(t, append([]string{"export-diff", name, stream}, since...)...)
		run(t, "sh", "-c", `exec "$0" receive "$1" exported <"$2"`, thinbdPath(t), s.disk, stream)
		expectSameImage(t, s.export(name), c.uri(name))
		since = []string{"--from-snap", change.snapshot}
	}
}
