package control

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/daemon/listen"
)

// isolate gives the test a working folder and a runtime folder of its own,
// with paths short enough for a socket.
func isolate(t *testing.T) (work, run string) {
	t.Helper()
	work, err := os.MkdirTemp("", "ctl")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(work) })
	work = Resolve(work)
	run = filepath.Join(work, "run")
	t.Chdir(work)
	t.Setenv("THINBD_RUNTIME_DIR", run)
	return work, run
}

func mustListen(t *testing.T, file string, readOnly bool) string {
	t.Helper()
	l, err := Listen(file, readOnly)
	must(t, err)
	t.Cleanup(func() { l.Close() })
	return l.Addr().String()
}

func leaveStale(t *testing.T, path string) {
	t.Helper()
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	must(t, err)
	l.SetUnlinkOnClose(false)
	must(t, l.Close())
}

func TestEverySpellingFindsTheSocket(t *testing.T) {
	for name, folder := range map[string]string{"beside": "d", "runtime": strings.Repeat("d", listen.MaxUnixPath)} {
		t.Run(name, func(t *testing.T) {
			work, run := isolate(t)
			must(t, os.MkdirAll(folder+"/sub", 0o700))
			must(t, os.Symlink(folder, "folder"))
			must(t, os.Symlink(folder+"/sub", "sub"))
			must(t, os.Symlink(folder+"/disk", "link"))

			socket := mustListen(t, "folder/disk", false)
			must(t, os.WriteFile("folder/disk", nil, 0o600))
			if want := map[string]string{"beside": work + "/d", "runtime": run}[name]; filepath.Dir(socket) != want {
				t.Errorf("%s is not in %s", socket, want)
			}
			for _, c := range [][2]string{
				{"", "link"}, {"", "sub/../disk"}, {"", work + "//folder/./disk"}, {"folder", "disk"}, {"sub", "../disk"},
			} {
				t.Chdir(filepath.Join(work, c[0]))
				if got := Find(c[1]); !slices.Equal(got, []string{socket}) {
					t.Errorf("%q from %q: %v, want %s", c[1], c[0], got, socket)
				}
			}
			if got := Find(work + "/disk"); len(got) > 0 {
				t.Errorf("another file of the same name has %v", got)
			}
		})
	}
}

func TestRuntimeFolderTakesWhatCannotBeBeside(t *testing.T) {
	_, run := isolate(t)
	must(t, unix.Mkfifo("special", 0o600))
	for _, file := range []string{"special", "no/such/folder"} {
		socket := mustListen(t, file, false)
		if filepath.Dir(socket) != run || !slices.Equal(Find(file), []string{socket}) {
			t.Errorf("%s listens on %s, and is found at %v", file, socket, Find(file))
		}
	}
}

func TestOnlyReadersGetASecondSocket(t *testing.T) {
	isolate(t)
	want := []string{mustListen(t, "disk", true), mustListen(t, "disk", true), mustListen(t, "disk", true)}
	if _, err := Listen("disk", false); !errors.Is(err, listen.ErrInUse) {
		t.Errorf("a writer: %v", err)
	}
	got := Find("disk")
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Errorf("found %v, want %v", got, want)
	}
}

func TestFindAllCountsEachLiveServerOnce(t *testing.T) {
	_, run := isolate(t)
	leaveStale(t, "stale.ctl")
	must(t, os.WriteFile("file.ctl", nil, 0o600))
	mustListen(t, "disk", true)
	if got := FindAll(); !slices.Equal(got, []string{"disk.ctl"}) {
		t.Errorf("found %v", got)
	}
	mustListen(t, "disk", true)
	if got := FindAll(); !slices.Equal(got, []string{"disk.ctl"}) {
		t.Errorf("with a second socket of this process in the runtime folder, found %v", got)
	}
	t.Chdir(run)
	if got := FindAll(); len(got) != 1 {
		t.Errorf("from the runtime folder, found %v", got)
	}
}

func TestAnOpenRuntimeFolderIsNotTrusted(t *testing.T) {
	_, run := isolate(t)
	mustListen(t, "missing/a", false)
	must(t, os.Chmod(run, 0o777))
	if _, err := Listen("missing/b", false); err == nil || !strings.Contains(err.Error(), "another user") {
		t.Errorf("Listen: %v", err)
	}
	if got := Find("missing/a"); len(got) > 0 {
		t.Errorf("found %v", got)
	}
}
