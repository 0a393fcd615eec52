package test

import (
	"fmt"
	"os"
	"os/exec"
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestEveryCommandOnDisks(t *testing.T) {
	servedOrNot(t, "8M", func(t *testing.T, s *server, withServer func(func())) {
		says := func(want, line string) {
			t.Helper()
			words := strings.Fields(line)
			if got := run(t, thinbdPath(t), append([]string{words[0], s.disk}, words[1:]...)...); !strings.Contains(got, want) {
				t.Errorf("thinbd %s says %q, want %q", line, got, want)
			}
		}
		start := time.Now().Truncate(time.Second)
		withServer(func() { qemuIO(t, s.uri, "write -P 1 0 3M") })
		says("Added log, a disk of 1 MiB", "add log --size 1M")
		says("Took default@one and log@one", "snapshot default@one log@one")
		says("Cloned default@one to a and b", "clone default@one a b")
		says("Grew a from 8 MiB to 9 MiB", "grow +1M --disk a")
		says("from 8 MiB to 16 MiB", "grow 16M")
		withServer(func() {
			qemuIO(t, s.uri, "write -P 2 0 1M")
			qemuIO(t, s.export("a"), "write -P 3 1M 1M", "write -P 3 8M 1M")
		})
		says("Took default@two", "snapshot default@two")
		says("Cloned a to c", "clone a c")
		says("Rolled default back to default@one", "rollback default@one")
		says("Renamed default to base", "rename default base")
		says("Renamed base@two to base@2", "rename base@two base@2")
		expectNames(t, s.disk, "a b base base@one base@2 c log log@one")
		says("│  ├─ a ", "list")
		says("5 disks and 3 snapshots, with 6 MiB of data in all", "list")
		says("5 disks and 3 snapshots", "info")

		got := listed(t, s.disk, "base@2")
		want := listedDisk{"base@2", "snapshot", got.ID, "base@one", got.Created, 16 * mib, 3 * mib, mib, 0}
		if got != want || got.ID == "" || got.Created.Before(start) || got.Created.After(time.Now()) {
			t.Errorf("got %+v, want %+v", got, want)
		}
		if base := listed(t, s.disk, "base"); base.Kind != "disk" || base.SizeBytes != 8*mib {
			t.Errorf("after the rollback: %+v", base)
		}
		withServer(func() {
			for _, name := range []string{"base", "base@one", "b"} {
				s.expectContent(name, "read -P 1 0 3M", "read -P 0 3M 5M")
			}
			s.expectContent("base@2", "read -P 2 0 1M", "read -P 1 1M 2M")
		})

		says("would free 1 MiB", "delete base@2 --dry-run")
		says("Deleted log and log@one, which freed 0 B", "delete log log@one")
		doomed := []string{"base", "b", "a", "--with-snapshots"}
		if dry, freed := deleteFreeing(t, s.disk, append(doomed, "--dry-run")...), deleteFreeing(t, s.disk, doomed...); dry != 2*mib || freed != dry {
			t.Errorf("the dry run said %d bytes, and the delete %d", dry, freed)
		}
		expectNames(t, s.disk, "c")
		withServer(func() {
			s.expectContent("c", "read -P 1 0 1M", "read -P 3 1M 1M", "read -P 1 2M 1M", "read -P 3 8M 1M")
		})

		says("Deleted c; ", "delete c --no-wait")
		says("has no disk", "list")
		says("[]", "list --json")
		withServer(func() {
			waitFor(t, "the space", func() bool { now := status(t, s.disk); return now.Deleting == 0 && now.DataBytes == 0 })
		})
	})
}

func TestSpaceHeldForADeletedOriginComesBack(t *testing.T) {
	servedOrNot(t, "4M", func(t *testing.T, s *server, withServer func(func())) {
		withServer(func() { qemuIO(t, s.uri, "write -P 1 0 3M") })
		thinbd(t, "clone", s.disk, "default", "a")
		withServer(func() {
			qemuIO(t, s.uri, "write -P 2 0 1M")
			qemuIO(t, s.export("a"), "write -P 3 0 1M")
		})
		const held = "1 MiB of that is held for deleted origins"
		if got := run(t, thinbdPath(t), "list", s.disk); !strings.Contains(got, held) {
			t.Errorf("with two dependents:\n%s", got)
		}
		if unique, freed := listed(t, s.disk, "a").UniqueBytes, deleteFreeing(t, s.disk, "a"); unique != 2*mib || freed != unique {
			t.Errorf("list said %d bytes, and the delete %d", unique, freed)
		}
		if got := run(t, thinbdPath(t), "list", s.disk); strings.Contains(got, "held") || !strings.Contains(got, "3 MiB of data") {
			t.Errorf("with one:\n%s", got)
		}
	})
}

func TestRefusalsAboutDisksChangeNothing(t *testing.T) {
	servedOrNot(t, "1M", func(t *testing.T, s *server, _ func(func())) {
		thinbd(t, "snapshot", s.disk, "default@s", "default@t")
		thinbd(t, "clone", s.disk, "default@s", "a")
		before, served := list(t, s.disk), try(t, thinbdPath(t), "status", s.disk).status == 0
		long := strings.Repeat("n", 129)
		for _, c := range []struct {
			status      int
			line, cause string
		}{
			{2, "add .a --size 1M", `".a"`},
			{2, "add a/b --size 1M", `"a/b"`},
			{2, "add b@s --size 1M", `"b@s"`},
			{2, "add " + long + " --size 1M", "128"},
			{2, "snapshot default", `"default"`},
			{2, "snapshot default@", `"default@"`},
			{2, "snapshot default@u a@b@c", `"a@b@c"`},
			{2, "clone default@s b c@s", `"c@s"`},
			{2, "rollback default", `"default"`},
			{2, "rename a a@s", `"a@s"`},
			{2, "rename default@s a@s", `"a@s"`},
			{1, "add a --size 1M", "choose another name"},
			{1, "snapshot a@new default@s", "choose another name"},
			{1, "clone default@s b a", "choose another name"},
			{1, "rename a default", "choose another name"},
			{1, "rename default@s default@t", "choose another name"},
			{1, "snapshot a@new gone@s", "thinbd list"},
			{1, "clone default@gone b", "thinbd list"},
			{1, "rollback a@s", "thinbd list"},
			{1, "rename gone b", "thinbd list"},
			{1, "delete a gone", "thinbd list"},
			{1, "delete gone --dry-run", "thinbd list"},
			{1, "grow 2M --disk gone", "thinbd list"},
			{1, "delete default", "--with-snapshots"},
			{1, "delete default default@s", "--with-snapshots"},
			{1, "grow 4K --disk a", "cannot shrink"},
			{1, "grow +1P --disk a", "1 PiB"},
			{2, "grow 2M --disk default@s", "default@s"},
		} {
			words := strings.Fields(c.line)
			if args := append([]string{words[0], s.disk}, words[1:]...); served {
				failsWith(t, c.status, c.cause, args...)
			} else {
				refused(t, s.disk, c.status, c.cause, args...)
			}
		}
		if after := list(t, s.disk); !reflect.DeepEqual(after, before) {
			t.Errorf("the list was %+v, and is %+v", before, after)
		}
	})
}

func TestWhatHasAClientStays(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "1M")
	thinbd(t, "snapshot", s.disk, "default@s")
	me := fmt.Sprintf("(pid %d)", os.Getpid())

	disk := s.attachTo("")
	failsWith(t, 1, me, "delete", s.disk, "default", "--with-snapshots")
	failsWith(t, 1, me, "rollback", s.disk, "default@s")
	failsWith(t, 1, me, "rename", s.disk, "default", "a")
	thinbd(t, "delete", s.disk, "default", "--with-snapshots", "--dry-run")
	if got := listed(t, s.disk, "default").Clients; got != 1 || disk.write(0, []byte{1}) != 0 {
		t.Errorf("%d clients are listed, or the one cannot write", got)
	}
	must(t, disk.network.Close())
	thinbd(t, "rollback", s.disk, "default@s")

	snapshot := s.attachTo("default@s")
	failsWith(t, 1, me, "delete", s.disk, "default@s")
	failsWith(t, 1, me, "rename", s.disk, "default", "a")
	must(t, snapshot.network.Close())
	thinbd(t, "delete", s.disk, "default@s")
	expectNames(t, s.disk, "default")
}

func TestCommandsFindTheRightServer(t *testing.T) {
	t.Parallel()
	socket := socketPath(t)
	s, other := serve(t, newPath(t), "--size", "1M", "--control", socket), serve(t, newPath(t), "--size", "1M")
	thinbd(t, "snapshot", s.disk, "default@s", "--control", socket)
	failsWith(t, 1, "does not serve", "delete", s.disk, "default", "--control", other.printed("Control"))
	failsWith(t, 1, "no such file", "delete", newPath(t), "default", "--control", other.printed("Control"))
	expectNames(t, s.disk, "default default@s", "--control", socket)
	expectNames(t, other.disk, "default")

	s.stop()
	refused(t, s.disk, 1, "does not serve", "delete", s.disk, "default@s", "--control", other.printed("Control"))
	thinbd(t, "clone", s.disk, "default@s", "a", "--control", socket)
	s = serve(t, s.disk, "--read-only")
	s.attachTo("a")
	refused(t, s.disk, 1, "--read-only", "delete", s.disk, "default@s")
	thinbd(t, "delete", s.disk, "default@s", "--dry-run")
	if got := listed(t, s.disk, "a").Clients; got != 1 {
		t.Errorf("%d clients of the read-only server are listed", got)
	}
}

func TestCommandsWaitForEachOther(t *testing.T) {
	path := newPath(t)
	thinbd(t, "create", path)
	var all []*exec.Cmd
	const names = "a b c d e f g h i j k l m n o p"
	for name := range strings.FieldsSeq(names) {
		all = append(all, command(t, thinbdPath(t), "add", path, name, "--size", "1M"), command(t, thinbdPath(t), "list", path))
	}
	for _, cmd := range all {
		cmd.Stderr = t.Output()
		must(t, cmd.Start())
	}
	for _, cmd := range all {
		must(t, cmd.Wait())
	}
	expectNames(t, path, names)
}

func TestDeletingASnapshotMakesRoom(t *testing.T) {
	type setting struct {
		start func(*testing.T) *cramped
		kill  bool
	}
	atCapacity := func(t *testing.T) *cramped { return serveCramped(t, newPath(t), "--capacity", "12M") }
	parallelCases(t, map[string]setting{
		"full ext4":           {onHost(newExt4), false},
		"full tmpfs, killed":  {onHost(newTmpfs), true},
		"at capacity":         {atCapacity, false},
		"at capacity, killed": {atCapacity, true},
	}, func(t *testing.T, with setting) {
		c := with.start(t)
		first, shared := c.fresh(400), c.fresh(100)
		c.model.write(c.server, append(first[:400:400], shared...))
		thinbd(t, "snapshot", c.disk, "default@old")
		c.model.write(c.server, first) // only the snapshot has the former blocks now
		c.fill()
		if c.model.tryWrite(c.server, shared) == 0 {
			t.Fatal("every overwrite of a shared block found space")
		}
		c.expectHealth("degraded", "delete a snapshot")
		if with.kill {
			c.kill()
			c.start()
		}

		unique := listed(t, c.disk, "default@old").UniqueBytes
		if freed := deleteFreeing(t, c.disk, "default@old"); freed != unique || freed < 400*blockSize {
			t.Errorf("it freed %d bytes, and list said %d", freed, unique)
		}
		c.model.write(c.server, append(c.fresh(100), shared...))
		if with.kill {
			c.kill()
			c.start()
			c.model.write(c.server, c.fresh(100))
		}
		expectNames(t, c.disk, "default")
		c.finish()
	})
}
