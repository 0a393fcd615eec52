package test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// manual runs the shell blocks of a page in the folder of a served disk.img. Its ssh
// runs the command in the folder "remote", and its date gives a later time on each call.
type manual struct {
	*server
	dir, page string
	calls     int
}

func openManual(t *testing.T, page string) *manual {
	needTools(t, "jq", "qemu-img", "nbdinfo")
	m := &manual{dir: t.TempDir(), page: readFile(t, "../docs/"+page)}
	m.server = serve(t, m.path("disk.img"), "--size", "128M")
	must(t, os.Symlink(m.socket, m.path("disk.sock")))
	must(t, os.Mkdir(m.path("remote"), 0o700))
	must(t, os.Mkdir(m.path("bin"), 0o700))
	must(t, os.Symlink(thinbdPath(t), m.path("bin/thinbd")))
	// A shell writes them, since a file that this process has just had open for writing may not be executable yet.
	run(t, "sh", "-ec", `cd "$0"; printf '#!/bin/sh\n%s\n' "$1" > ssh; printf '#!/bin/sh\n%s\n' "$2" > date; chmod +x ssh date`,
		m.path("bin"), `[ "$1" = -n ] && shift; shift; cd remote && exec sh -c "$*"`, `echo "$NOW"`)
	return m
}

func (m *manual) path(name string) string { return filepath.Join(m.dir, name) }

// blocks returns the shell blocks under a heading, of which there must be count.
func (m *manual) blocks(heading string, count int) (blocks []string) {
	m.t.Helper()
	_, section, _ := strings.Cut(m.page, "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, match := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(section, -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) != count {
		m.t.Fatalf("%q has %d shell blocks, and the test knows %d", heading, len(blocks), count)
	}
	return blocks
}

func (m *manual) run(block string) {
	m.t.Helper()
	m.calls++
	run(m.t, "env", "-C", m.dir, "PATH="+m.path("bin")+":"+os.Getenv("PATH"), fmt.Sprintf("NOW=%03d", m.calls), "bash", "-ec", block)
}

func TestTheManualsHourlySnapshot(t *testing.T) {
	t.Parallel()
	m := openManual(t, "backup.md")
	hourly := m.blocks("An hourly snapshot", 1)[0]
	m.run(hourly)
	var kept []string
	for i := range 23 {
		kept = append(kept, fmt.Sprint("default@hourly-old", i))
	}
	thinbd(t, "snapshot", m.disk, "default@other")
	for _, name := range kept {
		thinbd(t, "snapshot", m.disk, name)
	}
	m.run(hourly)
	expectNames(t, m.disk, "default default@other "+strings.Join(kept, " ")+" default@hourly-002")
}

func TestTheManualsNightlySendAndRestore(t *testing.T) {
	t.Parallel()
	m := openManual(t, "backup.md")
	send := m.blocks("A nightly send", 2)
	m.run(send[0])
	qemuIO(t, m.uri, "write -P 1 0 3M")
	m.run(send[1])
	qemuIO(t, m.uri, "write -P 2 1M 4k", "discard 2M 1M")
	m.run(send[1])
	expectNames(t, m.disk, "default default@nightly-003")
	expectNames(t, m.path("remote/backup.img"), "web web@nightly-002 web@nightly-003")

	m.run(m.blocks("A restore", 1)[0])
	restored := serve(t, m.path("restored.img"))
	expectSameImage(t, m.uri, restored.uri)
	qemuIO(t, restored.uri, "write -P 3 0 4k")
	restored.stop()
	m.stop()
	must(t, os.Rename(restored.disk, m.disk))
	m.run(send[1])
	if got := listed(t, m.path("remote/backup.img"), "web@nightly-005"); got.MappedBytes != 2*mib || got.ID != listed(t, m.disk, "default@nightly-005").ID {
		t.Errorf("the night after the restore gave %+v", got)
	}
	inspect(t, m.path("remote/backup.img"))
}

func TestTheManualsQEMUBackup(t *testing.T) {
	t.Parallel()
	m := openManual(t, "backup.md")
	steps := m.blocks("Incremental backup with QEMU", 3)
	qemuIO(t, m.uri, "write -P 1 0 16M")
	m.run(steps[0])
	thinbd(t, "grow", m.disk, "+1M")
	qemuIO(t, m.uri, "write -P 2 4k 4k", "discard 1M 1M", "discard 3M 4k", "write -P 3 128M 4k")
	m.run(steps[1])
	m.stop()
	m.run(steps[2])
	if size := stat(t, m.path("incr1.qcow2")).Size(); size > mib {
		t.Errorf("the incremental backup takes %d bytes", size)
	}
	expectSameImage(t, serve(t, m.disk).export("default@incr1"), m.path("restored.raw"))
}

func TestTheManualsCopyOfTheFile(t *testing.T) {
	t.Parallel()
	m := openManual(t, "backup.md")
	steps := m.blocks("Copying the volume's file", 2)
	qemuIO(t, m.uri, "write -P 1 0 1M")
	m.stop()
	m.run(steps[0])
	m.start()
	qemuIO(t, m.uri, "write -P 2 0 2M")
	m.kill()
	m.run(steps[1])
	m.start()
	m.expectContent("default", "read -P 1 0 1M", "read -P 0 1M 1M")
}

func TestTheManualsRescueOfADeletedFile(t *testing.T) {
	t.Parallel()
	m := openManual(t, "operations.md")
	qemuIO(t, m.uri, "write -P 1 0 1M")
	must(t, os.Remove(m.disk))
	m.run(m.blocks("A deleted or moved file", 1)[0])
	expectSameImage(t, m.uri, serve(t, m.path("rescued.img")).uri)
}
