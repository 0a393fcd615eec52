package test

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

type checkReport struct {
	Damaged     bool
	LeakedBytes int64 `json:"leaked_bytes"`
	Problems    []checkProblem
	Notes       []string
	Affected    []string
}

type checkProblem struct {
	Kind, Detail string
	Offset       int64 `json:"offset_bytes"`
	Length       int64 `json:"length_bytes"`
}

// checkFinds demands that "thinbd check" reports one problem, alike in text and
// JSON, and writes nothing. want.Detail need only be a part of the detail.
func checkFinds(t *testing.T, disk string, want checkProblem) (checkReport, result) {
	t.Helper()
	defer assertUntouched(t, disk)()
	text, asJSON := try(t, thinbdPath(t), "check", disk), try(t, thinbdPath(t), "check", disk, "--json")
	var report checkReport
	if err := json.Unmarshal([]byte(asJSON.stdout), &report); err != nil || len(report.Problems) != 1 {
		t.Fatalf("check --json: want one problem, got %+v (%v)", asJSON, err)
	}
	got := report.Problems[0]
	if got.Kind != want.Kind || got.Offset != want.Offset || got.Length != want.Length || !strings.Contains(got.Detail, want.Detail) {
		t.Errorf("check --json: got %+v, want %+v", got, want)
	}
	line, exit := got.Kind+": "+got.Detail, 0
	if want.Length > 0 {
		line += fmt.Sprintf(" (affects disk bytes %d to %d)", want.Offset, want.Offset+want.Length-1)
	}
	if want.Kind == "damage" {
		exit = 1
	}
	if !strings.HasPrefix(text.stdout, line+"\n") || text.status != exit || asJSON.status != exit || report.Damaged != (exit == 1) {
		t.Errorf("check: want status %d and %q, got\n%+v\n%+v", exit, line, text, asJSON)
	}
	return report, text
}

func TestCheckTellsALeakFromDamage(t *testing.T) {
	t.Parallel()
	s, model, raw := servePatterned(t)
	s.stop()
	leaf := raw.secondLeaf()
	data := raw.firstData(leaf)

	raw.mark(data, false)
	checkFinds(t, s.disk, checkProblem{Kind: "damage", Detail: "lies in free space", Offset: leaf.start, Length: blockSize})
	raw.mark(data, true)

	s.start()
	model.trim(s, []int64{leaf.start})
	s.stop()
	raw.mark(data, true)
	report, text := checkFinds(t, s.disk, checkProblem{Kind: "leak", Detail: fmt.Sprint("at block ", data)})
	if report.LeakedBytes != blockSize || !strings.Contains(text.stdout, "no damage, 4 KiB leaked") || text.stderr != "" {
		t.Errorf("want a leak of one block, got %+v and %+v", report, text)
	}
	s.start()
	model.verify(s, patternedSize)
}

func TestDamageIsNamedAndCanBeDeleted(t *testing.T) {
	t.Parallel()
	s, _, raw := servePatterned(t)
	thinbd(t, "snapshot", s.disk, "default@s")
	thinbd(t, "clone", s.disk, "default@s", "clone")
	thinbd(t, "add", s.disk, "sound", "--size", "1M")
	qemuIO(t, s.export("sound"), "write -P 5 0 64k")
	s.stop()
	leaf := raw.secondLeaf()
	raw.flip(leaf.pbn, "thinbdMP")

	text := try(t, thinbdPath(t), "check", s.disk)
	for _, want := range []string{
		fmt.Sprintf("(affects bytes %d to %d of clone)", leaf.start, leaf.end-1), "affected: clone default default@s\n",
		"damaged (3 disks and 1 snapshot", "is damaged in clone, default and default@s",
	} {
		if text.status != 1 || !strings.Contains(text.stdout+text.stderr, want) {
			t.Errorf("want %q in %+v", want, text)
		}
	}
	var report checkReport
	must(t, json.Unmarshal([]byte(try(t, thinbdPath(t), "check", s.disk, "--json").stdout), &report))
	if got := strings.Join(report.Affected, " "); got != "clone default default@s" {
		t.Errorf("affected: %s", got)
	}

	s.start()
	qemuIO(t, s.export("sound"), "read -P 5 0 64k", "write -P 6 64k 64k")
	thinbd(t, "list", s.disk)
	thinbd(t, "delete", s.disk, "default", "clone", "--with-snapshots")
	s.stop()
	if got := inspect(t, s.disk).DataBytes; got != 128*kib {
		t.Errorf("%d bytes of data are left", got)
	}
}

func TestCheckShowsProgressOnATerminal(t *testing.T) {
	t.Parallel()
	s, _, _ := servePatterned(t)
	s.stop()
	screen, terminal := openTerminal(t)
	cmd := command(t, thinbdPath(t), "check", s.disk, "--json")
	cmd.Stderr = terminal
	stdout, err := cmd.Output()
	must(t, err)
	must(t, terminal.Close())
	read, _ := io.ReadAll(screen) // ends with EIO, as the other side is closed
	shown := string(read)
	if !strings.HasPrefix(shown, "\rChecking: 0%") || !strings.HasSuffix(shown, "\rChecking: 100%\r\x1b[K") || strings.Count(shown, "%") < 4 {
		t.Errorf("want progress from 0%% to 100%% that is then erased, got %q", shown)
	}
	if !json.Valid(stdout) {
		t.Errorf("stdout is not JSON: %q", stdout)
	}
	if r := try(t, thinbdPath(t), "check", s.disk); r.status != 0 || r.stderr != "" {
		t.Errorf("without a terminal: %+v", r)
	}
}

// openTerminal returns the two sides of a new pseudo-terminal.
func openTerminal(t *testing.T) (screen, terminal *os.File) {
	t.Helper()
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	t.Cleanup(func() { screen.Close() })
	must(t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	n, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	must(t, err)
	// os.OpenFile would make it non-blocking, which a shell's terminal is not.
	fd, err := unix.Open(fmt.Sprint("/dev/pts/", n), unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	must(t, err)
	terminal = os.NewFile(uintptr(fd), "terminal")
	t.Cleanup(func() { terminal.Close() })
	return screen, terminal
}
