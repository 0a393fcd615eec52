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

// mutants are the safeguards that TestPowerCuts must miss when they are gone.
var mutants = []string{
	"sync data", "sync the log", "sync the first superblock", "sync the second superblock",
	"sync a repaired superblock", "sync before recovery",
	"delay before data blocks are reused", "delay before pages are reused",
	"repair of a stale superblock",
}

// switches puts each safeguard in package store under a condition.
var switches = []struct{ file, after, insert string }{
	{"sync.go", "func (s *Store) barrier(purpose syncPurpose) error {", `if without("sync " + string(purpose)) { return s.Err() }`},
	{"open.go", "func settle(dev backing.Device) error {", `if without("sync before recovery") { return nil }`},
	{"open.go", "for at, stale := range supers.stale {", `if without("repair of a stale superblock") { break }`},
	{"admit.go", "func (s *Store) admit(c Change) error {", `if without("room to replay") && len(s.replay.changes) > 0 && !s.readOnly && coin() { return ErrNoRoom }`},
	{"space.go", "func (sp *space) retire(r Run) {", `if without("delay before data blocks are reused") { sp.used.remove(r); sp.touch(r); sp.put(r); return }`},
	{"admit.go", "s.reserve.retired = append(s.reserve.retired, p)", `if without("delay before pages are reused") { s.reserve.retired, s.reserve.reserved = s.reserve.retired[:len(s.reserve.retired)-1], append(s.reserve.reserved, p) }`},
}

const withoutSource = `package store

import ("math/rand/v2"; "os")

var flips = rand.New(rand.NewPCG(1, 1)) // used by one recovery at a time

func coin() bool { return flips.IntN(2) == 0 }

func without(safeguard string) bool { return os.Getenv("WITHOUT") == safeguard }
`

// buildMutant compiles this package's tests with the switches laid over the
// source, so that the product carries none.
func buildMutant(t *testing.T) string {
	dir := t.TempDir()
	storeDir, err := filepath.Abs("../internal/store")
	must(t, err)
	sources := map[string]string{"without.go": withoutSource}
	for _, s := range switches {
		if sources[s.file] == "" {
			source, err := os.ReadFile(filepath.Join(storeDir, s.file))
			must(t, err)
			sources[s.file] = string(source)
		}
		if strings.Count(sources[s.file], s.after) != 1 {
			t.Fatalf("%s does not have %q exactly once", s.file, s.after)
		}
		sources[s.file] = strings.Replace(sources[s.file], s.after, s.after+"\n"+s.insert, 1)
	}

	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for file, source := range sources {
		overlay.Replace[filepath.Join(storeDir, file)] = filepath.Join(dir, file)
		must(t, os.WriteFile(filepath.Join(dir, file), []byte(source), 0o600))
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

// A replay that runs short of room is rare, so this makes it common.
func TestPowerCutsInACrampedReplay(t *testing.T) {
	cmd := exec.Command(buildMutant(t), "-test.run=^TestPowerCuts$", "-test.v", "-cuts=500")
	cmd.Env = append(os.Environ(), "WITHOUT=room to replay")
	out, err := cmd.CombinedOutput()
	if t.Logf("%s", out); err != nil {
		t.Error(err)
	}
}

func TestPowerCutsCanFail(t *testing.T) {
	binary := buildMutant(t)
	verdict := regexp.MustCompile(`THINBD_SEED=\d+|cut \d+, in episode .*|panic: .*`)
	for _, safeguard := range mutants {
		t.Run("without the "+safeguard, func(t *testing.T) {
			t.Parallel()
			cmd := exec.Command(binary, "-test.run=^TestPowerCuts$", "-cuts=30000")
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
