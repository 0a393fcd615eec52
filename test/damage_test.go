package test

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
)

const (
	patternedSize = 32 * mib
	salvageAdvice = "serve it with --read-only and copy off the rest, as `thinbd check --help` shows"
)

// servePatterned serves a disk whose map has several leaves, and whose log is empty.
func servePatterned(t *testing.T) (*server, blockModel, rawVolume) {
	t.Helper()
	s, model := serve(t, newPath(t), "--size", fmt.Sprint(patternedSize), "--log-format", "json"), blockModel{}
	model.write(s, everyOther(mib, 2800))
	s.restart()
	return s, model, rawVolume{t, s.disk}
}

// assertUntouched returns a function that demands that a file has the bytes,
// space and time of modification that it has now.
func assertUntouched(t *testing.T, path string) func() {
	t.Helper()
	describe := func() string {
		return fmt.Sprintf("%x, %d bytes allocated, modified %s", checksum(t, path), hostBytes(t, path), stat(t, path).ModTime())
	}
	before := describe()
	return func() {
		t.Helper()
		if after := describe(); after != before {
			t.Errorf("%s was %s, and is now %s", path, before, after)
		}
	}
}

// salvage copies off a damaged volume as "check --help" says, and demands that
// the copy holds the model and that the volume is untouched. It returns the
// server's log.
func salvage(t *testing.T, disk string, want blockModel) string {
	t.Helper()
	defer assertUntouched(t, disk)()
	s, rescued := serve(t, disk, "--read-only"), newPath(t)
	overlay := newPath(t)
	run(t, "qemu-img", "create", "-f", "qcow2", "-o", "cluster_size=128k,extended_l2=on", "-F", "raw", "-b", s.uri, overlay)
	var report checkReport
	must(t, json.Unmarshal([]byte(try(t, thinbdPath(t), "check", disk, "--json").stdout), &report))
	for _, p := range report.Problems {
		if p.Length > 0 {
			run(t, "qemu-io", overlay, "-c", fmt.Sprintf("write -z -n %d %d", p.Offset, p.Length))
		}
	}
	run(t, "qemu-img", "convert", "-O", "raw", overlay, rescued)
	s.stop()
	want.compare(t, []byte(readFile(t, rescued)), patternedSize)
	return s.log()
}

func (l leafPage) problem() checkProblem {
	return checkProblem{Kind: "damage", Detail: fmt.Sprintf("at block %d: checksum mismatch", l.pbn), Offset: l.start, Length: l.end - l.start}
}

func (m blockModel) without(l leafPage) blockModel {
	rest := maps.Clone(m)
	maps.DeleteFunc(rest, func(off int64, _ byte) bool { return off >= l.start && off < l.end })
	return rest
}

func TestADamagedLeafCostsOnlyItsRange(t *testing.T) {
	t.Parallel()
	s, model, raw := servePatterned(t)
	s.stop()
	leaf := raw.secondLeaf()
	raw.flip(leaf.pbn, "thinbdMP")
	if _, text := checkFinds(t, s.disk, leaf.problem()); !strings.Contains(text.stderr, salvageAdvice) {
		t.Errorf("check gives no remedy: %q", text.stderr)
	}

	s.start()
	for _, request := range []string{"read", "write", "discard"} {
		for _, off := range []int64{leaf.start, leaf.end - blockSize} {
			r := tryQemuIO(t, s.uri, fmt.Sprintf("%s %d 4k", request, off))
			if !strings.Contains(r.stdout, "failed: Input/output error") {
				t.Errorf("%s at %d: want EIO, got %+v", request, off, r)
			}
		}
	}
	qemuIO(t, s.uri, fmt.Sprint("read 0 ", leaf.start), fmt.Sprint("read ", leaf.end, " ", patternedSize-leaf.end))
	model.write(s, []int64{leaf.start - blockSize, leaf.end, leaf.end + blockSize})
	if !slices.ContainsFunc(awaitLogged(s, "request failed"), func(e logEntry) bool {
		return e.Level == "error" && strings.Contains(e.Error, leaf.problem().Detail)
	}) {
		t.Errorf("the log does not name block %d", leaf.pbn)
	}
	s.expectHealth("degraded", "damaged")
	s.stop()

	checkFinds(t, s.disk, leaf.problem())
	salvage(t, s.disk, model.without(leaf))
}

func TestADamagedLeafThatTheLogTouchesOpensOnlyReadOnly(t *testing.T) {
	slow(t)
	t.Parallel()
	s, model, raw := servePatterned(t)
	leaf := raw.secondLeaf()
	model.write(s, []int64{leaf.start - blockSize, leaf.start + blockSize, leaf.end + blockSize})
	s.kill()
	raw.flip(leaf.pbn, "thinbdMP")

	for _, cause := range []string{leaf.problem().Detail, salvageAdvice} {
		failsWith(t, 1, cause, "serve", s.disk, "--unix", s.socket)
	}
	checkFinds(t, s.disk, leaf.problem())
	salvage(t, s.disk, model.without(leaf))

	// If the fault lay in a cable, the refusals have cost nothing.
	raw.flip(leaf.pbn, "thinbdMP")
	s.start()
	model.verify(s, patternedSize)
}

func TestALogDamagedInItsMiddleOpensOnlyReadOnly(t *testing.T) {
	slow(t)
	t.Parallel()
	s, model, raw := servePatterned(t)
	model.write(s, []int64{30 * mib})
	first := maps.Clone(model)
	model.write(s, []int64{30*mib + 2*blockSize})
	model.write(s, []int64{30*mib + 4*blockSize})
	s.kill()
	second := raw.logBlock(1)
	raw.flip(second, "thinbdLG")
	raw.flip(second+1, "thinbdLG")

	cause := fmt.Sprintf("at block %d: both copies are lost", second)
	refused(t, s.disk, 1, cause, "serve", s.disk, "--unix", s.socket)
	refused(t, s.disk, 1, salvageAdvice, "serve", s.disk, "--unix", s.socket)
	checkFinds(t, s.disk, checkProblem{Kind: "damage", Detail: cause})
	if log := salvage(t, s.disk, first); !strings.Contains(log, cause) {
		t.Errorf("the read-only server does not say that writes are missing:\n%s", log)
	}

	raw.flip(second+1, "thinbdLG") // one sound copy will do
	s.start()
	model.verify(s, patternedSize)
}

func TestServingRebuildsADamagedSpaceMap(t *testing.T) {
	for magic, find := range map[string]func(rawVolume) int64{"thinbdSI": rawVolume.spaceIndex, "thinbdBM": rawVolume.firstBitmap} {
		t.Run(magic, func(t *testing.T) {
			t.Parallel()
			s, model, raw := servePatterned(t)
			model.write(s, everyOther(mib+blockSize, 50))
			s.kill()
			raw.flip(find(raw), magic)
			checkFinds(t, s.disk, checkProblem{Kind: "damage", Detail: "no data is lost, and serving the volume rebuilds"})
			salvage(t, s.disk, model)

			s.start()
			model.write(s, everyOther(2*mib+blockSize, 500)) // would land on data that the rebuild had missed
			model.verify(s, patternedSize)
			s.stop()
			inspect(t, s.disk)
		})
	}
}

func TestDamagedSuperblocks(t *testing.T) {
	t.Parallel()
	s, model, raw := servePatterned(t)
	s.stop()
	raw.flip(0, "thinbdSB")
	raw.flip(1, "thinbdSB")
	_, text := checkFinds(t, s.disk, checkProblem{Kind: "damage", Detail: "its copy is unusable too; the whole volume is affected"})
	if !strings.Contains(text.stderr, "restore it from a backup") {
		t.Errorf("check gives no remedy: %q", text.stderr)
	}
	refused(t, s.disk, 1, "superblock", "serve", s.disk, "--unix", s.socket)
	refused(t, s.disk, 1, "restore it from a backup", "serve", s.disk, "--unix", s.socket, "--read-only")

	raw.flip(1, "thinbdSB")
	notes := func() []string { return runJSON[checkReport](t, thinbdPath(t), "check", s.disk, "--json").Notes }
	if got := notes(); len(got) != 1 || !strings.Contains(got[0], "superblock copy 0") {
		t.Errorf("want a note on the one bad copy, got %q", got)
	}
	s.start()
	model.verify(s, patternedSize)
	s.stop()
	if got := notes(); len(got) > 0 {
		t.Errorf("serving did not mend the copy: %q", got)
	}
}

func TestReadOnlyNeverWrites(t *testing.T) {
	t.Parallel()
	writer, model, raw := servePatterned(t)
	model.write(writer, everyOther(mib+blockSize, 600))
	writer.kill()
	raw.flip(1, "thinbdSB") // which a writable open would mend
	untouched := assertUntouched(t, writer.disk)

	for _, end := range []func(*server){(*server).stop, (*server).kill} {
		s := serve(t, writer.disk, "--read-only", "--cache", "256K", "--dirty-age", "1ms", "--log-format", "json")
		if found := awaitLogged(s, "recovered a volume that was not closed"); len(found) != 1 || found[0].LogRecords < 600 {
			t.Errorf("want one replay of at least 600 records, got %+v", found)
		}
		if !nbdinfo(t, s.uri).ReadOnly {
			t.Error("the export is writable")
		}
		s.resize(mib)
		model.verify(s, patternedSize)
		end(s)
		if got := inspect(t, s.disk); got.Clean || got.MappedBytes != int64(len(model))*blockSize {
			t.Errorf("want %d blocks mapped in a volume that was not closed, got %+v", len(model), got)
		}
		untouched()
	}
}
