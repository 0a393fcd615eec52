package test

import (
	"context"
	"encoding/json"
	"errors"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// These limits end what hangs. They are no speed targets, and leave room for a
// machine whose cores are all busy with something else.
const patience = 3 * time.Minute // for one reply or condition

var lifetime = 10 * time.Minute // for a process or a guest, which may last a whole test

// command prepares a process that cannot outlive the test.
func command(t *testing.T, name string, args ...string) *exec.Cmd {
	t.Helper()
	needTools(t, name)
	ctx, cancel := context.WithTimeout(t.Context(), lifetime)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir = t.TempDir()
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	cmd.WaitDelay = 10 * time.Second
	return cmd
}

type result struct {
	stdout, stderr string
	status         int
}

// try runs a program to its end, whatever its exit status.
func try(t *testing.T, name string, args ...string) result {
	t.Helper()
	var stdout, stderr strings.Builder
	cmd := command(t, name, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); !errors.As(err, new(*exec.ExitError)) {
		must(t, err)
	}
	return result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// run runs a program that has to succeed, and returns its stdout.
func run(t *testing.T, name string, args ...string) string {
	t.Helper()
	r := try(t, name, args...)
	if r.status != 0 {
		t.Fatalf("%s %q: exit status %d\n%s%s", filepath.Base(name), args, r.status, r.stdout, r.stderr)
	}
	return r.stdout
}

func runJSON[T any](t *testing.T, name string, args ...string) T {
	t.Helper()
	var value T
	out := run(t, name, args...)
	if err := json.Unmarshal([]byte(out), &value); err != nil {
		t.Fatalf("%s %q: %v\n%s", filepath.Base(name), args, err, out)
	}
	return value
}

func thinbd(t *testing.T, args ...string) {
	t.Helper()
	run(t, thinbdPath(t), args...)
}

type volumeInfo struct {
	SizeBytes     int64 `json:"size_bytes"`
	MappedBytes   int64 `json:"mapped_bytes"`
	Extents       int64 `json:"extents"`
	TreePages     int64 `json:"tree_pages"`
	FormatVersion int   `json:"format_version"`
	CapacityBytes int64 `json:"capacity_bytes"`
	UsedBytes     int64 `json:"used_bytes"`
	Clean         bool  `json:"clean"`
	Deleting      int   `json:"deleting"`
	DataBytes     int64 `json:"data_bytes"`
}

// inspect describes a volume that is not being served, after "thinbd check"
// has found neither damage nor a leak in it.
func inspect(t *testing.T, path string) volumeInfo {
	t.Helper()
	report := runJSON[struct {
		Problems []json.RawMessage `json:"problems"`
	}](t, thinbdPath(t), "check", path, "--json")
	if report.Problems == nil || len(report.Problems) > 0 {
		t.Fatalf("check: want an empty list of problems, got %s", report.Problems)
	}
	return runJSON[volumeInfo](t, thinbdPath(t), "info", path, "--json")
}

// fioArgs describes one seeded job against an NBD URI. Threads, unlike fio's
// usual child processes, die with it.
func fioArgs(uri string, args ...string) []string {
	return append([]string{
		"--name=job", "--ioengine=nbd", "--uri=" + uri, "--thread", "--randseed=1", "--verify_fatal=1",
	}, args...)
}

func fio(t *testing.T, uri string, args ...string) {
	t.Helper()
	run(t, "fio", fioArgs(uri, args...)...)
}

// qemuIOArgs runs commands against an NBD URI. Writes carry no FUA.
func qemuIOArgs(uri string, commands []string) []string {
	args := []string{"--format=raw", "--cache=writeback", uri}
	for _, c := range commands {
		args = append(args, "-c", c)
	}
	return args
}

func qemuIO(t *testing.T, uri string, commands ...string) {
	t.Helper()
	run(t, "qemu-io", qemuIOArgs(uri, commands)...)
}

// tryQemuIO is qemuIO for commands that may fail. It goes on after one that does.
func tryQemuIO(t *testing.T, uri string, commands ...string) result {
	t.Helper()
	return try(t, "qemu-io", qemuIOArgs(uri, commands)...)
}

func waitFor(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// refused demands that thinbd fails with the given status and one line that
// holds cause, and that the bytes of file stay as they were.
func refused(t *testing.T, file string, status int, cause string, args ...string) {
	t.Helper()
	before := checksum(t, file)
	failsWith(t, status, cause, args...)
	if checksum(t, file) != before {
		t.Errorf("thinbd %q changed %s", args, file)
	}
}

func failsWith(t *testing.T, status int, cause string, args ...string) {
	t.Helper()
	r := try(t, thinbdPath(t), args...)
	line, rest, ended := strings.Cut(r.stderr, "\n")
	if r.status != status || r.stdout != "" || !ended || rest != "" || !strings.Contains(line, cause) {
		t.Errorf("thinbd %q: %+v; want status %d and one line with %q", args, r, status, cause)
	}
}

func expectSameImage(t *testing.T, a, b string) {
	t.Helper()
	run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", a, b)
}

// needPython returns Debian's own Python, for which python3-libnbd is built.
func needPython(t *testing.T) string {
	t.Helper()
	const python = "/usr/bin/python3"
	if try(t, python, "-c", "import nbd").status != 0 {
		t.Skip("python3-libnbd is not installed; scripts/test installs it")
	}
	return python
}
