package listen

import (
	"errors"
	"net"
	"os"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

func mustUnix(t *testing.T, path string) net.Listener {
	t.Helper()
	l, err := Unix(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	return l
}

func mustDial(t *testing.T, path string) {
	t.Helper()
	conn, err := net.Dial("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	conn.Close()
}

func leaveStale(t *testing.T, path string) {
	t.Helper()
	l := mustUnix(t, path).(*net.UnixListener)
	l.SetUnlinkOnClose(false)
	l.Close()
}

func TestUnixIsPrivateAndRemovedOnClose(t *testing.T) {
	t.Chdir(t.TempDir())
	defer unix.Umask(unix.Umask(0))
	for _, path := range []string{"sock", "@sock", strings.Repeat("x", MaxUnixPath)} {
		l := mustUnix(t, path)
		info, err := os.Lstat(path)
		if err != nil {
			t.Fatal(err)
		}
		if info.Mode() != os.ModeSocket|0o600 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		l.Close()
		if _, err := os.Lstat(path); !errors.Is(err, os.ErrNotExist) {
			t.Errorf("%s after Close: %v", path, err)
		}
	}
}

func TestUnixKeepsLiveSocket(t *testing.T) {
	t.Chdir(t.TempDir())
	mustUnix(t, "sock")
	if _, err := Unix("sock"); !errors.Is(err, ErrInUse) {
		t.Fatalf("got %v, want ErrInUse", err)
	}
	mustDial(t, "sock")
}

func TestUnixGivesStaleSocketToOneServer(t *testing.T) {
	t.Chdir(t.TempDir())
	for range 50 {
		leaveStale(t, "sock")
		winners := make(chan net.Listener, 4)
		var wg sync.WaitGroup
		for range cap(winners) {
			wg.Go(func() {
				if l, err := Unix("sock"); err == nil {
					winners <- l
				} else if !errors.Is(err, ErrInUse) {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		if len(winners) != 1 {
			t.Fatalf("%d servers got the socket", len(winners))
		}
		mustDial(t, "sock")
		(<-winners).Close()
	}
}

func TestUnixKeepsOtherFiles(t *testing.T) {
	t.Chdir(t.TempDir())
	leaveStale(t, "stale")
	if err := errors.Join(os.WriteFile("file", nil, 0o600), os.Mkdir("dir", 0o700), os.Symlink("stale", "link")); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{"file", "dir", "link"} {
		if _, err := Unix(path); err == nil || !strings.Contains(err.Error(), "not a socket") {
			t.Errorf("Unix(%q) = %v", path, err)
		}
		if info, err := os.Lstat(path); err != nil || info.Mode().Type() == os.ModeSocket {
			t.Errorf("%s was removed or replaced: %v", path, err)
		}
	}
}

func TestUnixNamesTheCause(t *testing.T) {
	t.Chdir(t.TempDir())
	for path, want := range map[string]string{
		"":                                 "empty",
		"missing/sock":                     "missing/sock: no such file or directory",
		strings.Repeat("x", MaxUnixPath+1): "108 bytes long",
	} {
		if _, err := Unix(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Unix(%q) = %v, want %q", path, err, want)
		}
	}
}

func TestTCPPortInUse(t *testing.T) {
	l, err := TCP("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	if _, err := TCP(l.Addr().String()); !errors.Is(err, ErrInUse) {
		t.Fatalf("got %v, want ErrInUse", err)
	}
}
