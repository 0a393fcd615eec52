package test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"os"
	"strings"
	"syscall"
	"testing"
)

type exportInfo struct {
	Size     int64 `json:"export-size"`
	ReadOnly bool  `json:"is_read_only"`
	Flush    bool  `json:"can_flush"`
	FUA      bool  `json:"can_fua"`
	Trim     bool  `json:"can_trim"`
	Zero     bool  `json:"can_zero"`
	Multi    bool  `json:"can_multi_conn"`
}

func nbdinfo(t *testing.T, uri string) exportInfo {
	t.Helper()
	exports := runJSON[struct{ Exports []exportInfo }](t, "nbdinfo", "--json", uri).Exports
	if len(exports) != 1 {
		t.Fatalf("nbdinfo lists %d exports", len(exports))
	}
	return exports[0]
}

func TestServeCreatesAThinDisk(t *testing.T) {
	s := serveTCP(t, newPath(t), "--size", "1T")
	want := exportInfo{Size: tib, Flush: true, FUA: true, Trim: true, Zero: true, Multi: true}
	if got := nbdinfo(t, s.uri); got != want {
		t.Errorf("nbdinfo: got %+v, want %+v", got, want)
	}
	u, err := url.Parse(s.uri)
	must(t, err)
	if attach := fmt.Sprintf("nbd-client 127.0.0.1 %s /dev/nbd0\n", u.Port()); !strings.Contains(s.stdout(), attach) {
		t.Errorf("want %q in:\n%s", attach, s.stdout())
	}
	if strings.Contains(s.log(), "\x1b") {
		t.Error("the log has colour, though it goes to a file")
	}

	file := stat(t, s.disk)
	if taken := hostBytes(t, s.disk); taken > 64*mib || file.Size() > 64*mib {
		t.Errorf("the file takes %d bytes and is %d long; want at most 64 MiB", taken, file.Size())
	}
	if file.Mode() != 0o600 {
		t.Errorf("the file has mode %v", file.Mode())
	}
	s.stop()
	if got := inspect(t, s.disk); got.SizeBytes != tib || got.MappedBytes != 0 || got.FormatVersion != 2 {
		t.Errorf("info: %+v", got)
	}
}

func TestSignalsStopCleanly(t *testing.T) {
	signals := map[string]syscall.Signal{"INT": syscall.SIGINT, "TERM": syscall.SIGTERM, "QUIT": syscall.SIGQUIT, "HUP": syscall.SIGHUP}
	parallelCases(t, signals, func(t *testing.T, signal syscall.Signal) {
		s := serveUnder(t, []string{"env", "--default-signal"}, newPath(t), "--size", "1G")
		qemuIO(t, s.uri, "write -P 7 1000 5000")
		stalled, err := net.Dial("unix", s.socket)
		must(t, err)
		defer stalled.Close()
		startLoad(t, s, 512*mib, 512*mib)

		s.stopWith(signal)
		if _, err := os.Lstat(s.socket); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("the socket was left behind: %v", err)
		}
		if !inspect(t, s.disk).Clean {
			t.Error("the volume was not closed cleanly")
		}
		s.start()
		qemuIO(t, s.uri, "read -P 0 0 1000", "read -P 7 1000 5000", "read -P 0 6000 1M")
	})
}

func TestEveryPrintedURIReachesTheExport(t *testing.T) {
	s := serveTCP(t, newPath(t), "--size", "1.5g", "--name", "my disk", "--unix", socketPath(t)+" a&b+c")
	uris := uriLine.FindAllStringSubmatch(s.stdout(), -1)
	if len(uris) != 2 {
		t.Fatalf("want a URI for each of two sockets:\n%s", s.stdout())
	}
	for _, uri := range uris {
		for _, name := range []string{"my%20disk", "default", ""} {
			if got := nbdinfo(t, strings.Replace(uri[1], "my%20disk", name, 1)); got.Size != 3*gib/2 {
				t.Errorf("%s as %q: %+v", uri[1], name, got)
			}
		}
	}
}

func TestLogAsJSON(t *testing.T) {
	s := serve(t, newPath(t), "--size", "1G", "--log-format", "json", "--log-level", "debug")
	nbdinfo(t, s.uri)
	s.stop()
	for _, line := range strings.Split(strings.TrimSpace(s.log()), "\n") {
		var entry struct{ Level, Time, Message string }
		if err := json.Unmarshal([]byte(line), &entry); err != nil || entry.Level == "" || entry.Time == "" || entry.Message == "" {
			t.Errorf("log line %q: %v", line, err)
		}
	}
}
