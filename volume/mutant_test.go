//go:build !race

package volume

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// mutants are the safeguards that each test must miss when they are gone.
var mutants = map[string][]string{
	"TestPowerCuts": {
		"sync data", "sync the log", "sync the first superblock", "sync the second superblock",
		"sync a repaired superblock", "sync before recovery",
		"delay before data blocks are reused", "delay before pages are reused",
		"repair of a stale superblock", "records from shared memory", "checksum of records in shared memory",
		"withdrawal of a witness", "checksum of data in recovery", "confirmation before an overwrite", "update of the data cache",
	},
	"TestPowerCutsAmongDisks": {
		"new block for a write to a shared one", "keeping of a shared block that is trimmed", "keeping of what an heir holds",
		"copy of a shared page", "pause of writes",
	},
}

// switches puts each safeguard under a condition.
var switches = []struct{ file, after, insert string }{
	{"internal/store/sync.go", "func (s *Store) barrier(purpose syncPurpose) error {", `if without("sync " + string(purpose)) { return s.Err() }`},
	{"internal/store/open.go", "func settle(dev backing.Device, site Site) error {", `if without("sync before recovery") { return nil }`},
	{"internal/store/open.go", "for at, stale := range supers.stale {", `if without("repair of a stale superblock") { break }`},
	{"internal/store/admit.go", "func (s *Store) admit(c Change) error {", `if without("room to replay") && len(s.replay.changes) > 0 && !s.readOnly && coin() { return ErrNoRoom }`},
	{"internal/store/space.go", "func (sp *space) retire(r Run) {", `if without("delay before data blocks are reused") { sp.used.remove(r); sp.touch(r); sp.put(r); return }`},
	{"internal/store/admit.go", "s.reserve.retired = append(s.reserve.retired, p)", `if without("delay before pages are reused") { s.reserve.retired, s.reserve.reserved = s.reserve.retired[:len(s.reserve.retired)-1], append(s.reserve.reserved, p) }`},
	{"internal/store/adopt.go", "s.found.Run, s.found.Cause = t.run(), t.cause()", `if without("records from shared memory") { to = from }`},
	{"internal/store/tail.go", "raw := t.mem[slot+8:][:word>>32*recordSize]", `if without("checksum of records in shared memory") { word = uint64(crc32.Update(uint32(t.checksum(uint64(seq))), castagnoli, raw)) }`},
	{"internal/store/witness.go", "func (t *tail) forget(start, end PBN) {", `if without("withdrawal of a witness") { return }`},
	{"internal/store/logscan.go", "proof []byte) (kept []record, err error) {", `if without("checksum of data in recovery") { return records, nil }`},
	{"internal/store/fresh.go", "			seq, unconfirmed = u.seq, true", `unconfirmed = !without("confirmation before an overwrite")`},
	{"internal/store/pool.go", "func (s *Store) fillPool() {", `if without("wait for a pool") { s.mu.Lock(); s.pool.streak = poolStreak; s.mu.Unlock() }`},
	{"volume/piece.go", "func (s *diskState) needsBlocks(pc piece) bool {", `if without("new block for a write to a shared one") { return pc.hole };`},
	{"volume/datacache.go", "func (c *dataCache) written(p []byte, off int64, err error) {", `if without("update of the data cache") { return }`},
	{"volume/admin.go", "entries ...*catalog.Entry) (p paused) {", `if without("pause of writes") { defer func() { p.resume(); p = append(p[:0:0], p...); for i := range p { p[i].claim = p[i].disk.ranges.lock(span{}, mode) } }() }`},
	{"mapping/sharing.go", "func (t *Tree) letGo(m Mapping) {", `if without("keeping of a shared block that is trimmed") { m.Birth = t.head.Since }`},
	{"mapping/cow.go", "func (o *op) copy(s *step) error {", `if without("copy of a shared page") { o.move(s); return nil }`},
	{"mapping/forest.go", "f.leafFanout, f.innerFanout = maxPacked, maxChildren", `if without("wide pages") { f.leafFanout, f.innerFanout = 16, 16 }`},
	{"internal/catalog/exclusive.go", "n, held := x.holdsData(x.others, e)", `if without("keeping of what an heir holds") && x.budget > 0 { held = false }`},
	{"internal/catalog/exclusive.go", "x.reached = mapping.MaxLBN", `if without("wide pages") { x.budget = min(x.budget, 3*pageWork+5) }`},
}

const withoutSource = `

import ("math/rand/v2"; "os")

var flips = rand.New(rand.NewPCG(1, 1)) // used by one recovery at a time

func coin() bool { return flips.IntN(2) == 0 }

func without(safeguard string) bool { return os.Getenv("WITHOUT") == safeguard }
`

// buildMutant compiles this package's tests with the switches laid over the
// source, so that the product carries none.
func buildMutant(t *testing.T) string {
	if testing.Short() {
		t.Skip("slow: it builds and runs the tests again")
	}
	dir := t.TempDir()
	top, err := filepath.Abs("..")
	must(t, err)
	sources := map[string]string{}
	for _, s := range switches {
		if sources[s.file] == "" {
			source, err := os.ReadFile(filepath.Join(top, s.file))
			must(t, err)
			sources[filepath.Dir(s.file)+"/without.go"] = "package " + filepath.Base(filepath.Dir(s.file)) + withoutSource
			sources[s.file] = string(source)
		}
		if strings.Count(sources[s.file], s.after) != 1 {
			t.Fatalf("%s does not have %q exactly once", s.file, s.after)
		}
		sources[s.file] = strings.Replace(sources[s.file], s.after, s.after+"\n"+s.insert, 1)
	}

	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for file, source := range sources {
		changed := filepath.Join(dir, strings.ReplaceAll(file, "/", "-"))
		overlay.Replace[filepath.Join(top, file)] = changed
		must(t, os.WriteFile(changed, []byte(source), 0o600))
	}
	encoded, err := json.Marshal(overlay)
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "overlay.json"), encoded, 0o600))

	binary := filepath.Join(dir, "mutant.test")
	if out, err := exec.Command("go", "test", "-c", "-vet=off", "-overlay", filepath.Join(dir, "overlay.json"), "-o", binary).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return binary
}

// These make common what is rare: a replay that runs short of room, a pool, and maps so
// deep that a removal takes many steps and meets shared interior pages.
func TestUnderRareConditions(t *testing.T) {
	binary := buildMutant(t)
	for without, tests := range map[string]string{"room to replay": "TestPowerCuts|TestPowerCutsAmongDisks", "wait for a pool": "TestPowerCuts", "wide pages": "TestPowerCutsAmongDisks|TestFamilyMatchesModel|TestAReplicaMatchesItsSource"} {
		t.Run("without "+without, func(t *testing.T) {
			t.Parallel()
			cmd := exec.Command(binary, "-test.run=^("+tests+")$", "-test.v", "-cuts=300", "-histories=4")
			cmd.Env = append(os.Environ(), "WITHOUT="+without)
			out, err := cmd.CombinedOutput()
			if t.Logf("%s", out); err != nil {
				t.Error(err)
			}
			for test := range strings.SplitSeq(tests, "|") {
				if !strings.Contains(string(out), "--- PASS: "+test+" ") {
					t.Errorf("%s has not passed", test)
				}
			}
		})
	}
}

func TestPowerCutsCanFail(t *testing.T) {
	binary := buildMutant(t)
	verdict := regexp.MustCompile(`THINBD_SEED=\d+|cut \d+, in episode .*|panic: .*`)
	for test, safeguards := range mutants {
		for _, safeguard := range safeguards {
			t.Run("without the "+safeguard, func(t *testing.T) {
				t.Parallel()
				cmd := exec.Command(binary, "-test.run=^"+test+"$", "-cuts=30000")
				cmd.Env = append(os.Environ(), "WITHOUT="+safeguard)
				out, err := cmd.CombinedOutput()
				found := verdict.FindAllString(string(out), -1)
				if err == nil || len(found) < 2 {
					t.Fatalf("the simulator did not notice (%v):\n%s", err, out)
				}
				t.Logf("%s: %.160s", found[0], found[1])
			})
		}
	}
}

func TestTheModelCanFail(t *testing.T) {
	binary := buildMutant(t)
	verdict := regexp.MustCompile(`byte \d+ is \w+, want \w+|differ from the model`)
	for _, test := range []string{"TestVolumeMatchesModel", "TestConcurrentRequestsMatchModel"} {
		cmd := exec.Command(binary, "-test.run=^"+test+"$", "-rapid.nofailfile", "-rapid.shrinktime=1ms")
		cmd.Env = append(os.Environ(), "WITHOUT=update of the data cache")
		if out, err := cmd.CombinedOutput(); err == nil || !verdict.Match(out) {
			t.Errorf("%s did not notice stale blocks in the data cache (%v):\n%s", test, err, out)
		}
	}
}
