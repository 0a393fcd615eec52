package test

import (
	"fmt"
	"net/url"
	"strings"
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
