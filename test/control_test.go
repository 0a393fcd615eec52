package test

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
)

func TestStatusAndInfoDescribeAServedVolume(t *testing.T) {
	s := serve(t, shortPath(t), "--size", "1G", "--cache", "1M")
	qemuIO(t, s.uri, "write -P 7 1M 2M", "read -P 7 1M 4K")
	got := status(t, s.disk)
	if c := got.Cache; got.SizeBytes != gib || got.MappedBytes != 2*mib || got.Health != "ok" ||
		c.SizeBytes != mib || c.TargetBytes != mib || c.Resizing || c.Hits == 0 {
		t.Errorf("status: %+v", got)
	}
	served := runJSON[volumeInfo](t, thinbdPath(t), "info", s.disk, "--json")
	for command, want := range map[string]string{"status": "Health     ok\n", "info": "being served"} {
		if out := run(t, thinbdPath(t), command, s.disk); !strings.Contains(out, want) {
			t.Errorf("want %q in:\n%s", want, out)
		}
	}
	if socket, err := os.Stat(s.disk + ".ctl"); err != nil || socket.Mode() != fs.ModeSocket|0o600 {
		t.Errorf("the control socket: %v, %v", socket, err)
	}

	s.stop()
	if _, err := os.Lstat(s.disk + ".ctl"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the control socket was left behind: %v", err)
	}
	if stopped := inspect(t, s.disk); served != stopped || got.volumeInfo != stopped {
		t.Errorf("info said %+v and status %+v, but the volume has %+v", served, got.volumeInfo, stopped)
	}
}

func TestResizeRoundsDownAndNeedNotWait(t *testing.T) {
	s := serve(t, newPath(t), "--size", "1G")
	want := result{stdout: "Resized the cache from 64 MiB to 976 KiB\n"}
	if got := try(t, thinbdPath(t), "cache", "resize", "1MB", s.disk); got != want {
		t.Errorf("got %+v", got)
	}
	thinbd(t, "cache", "resize", "128M", s.disk, "--no-wait")
	waitFor(t, "the resize", func() bool { return status(t, s.disk).Cache.SizeBytes == 128*mib })
}

func TestABadRequestLeavesTheCacheAsItWas(t *testing.T) {
	s := serve(t, newPath(t), "--size", "1G", "--cache", "1M", "--cache-max", "8M")
	qemuIO(t, s.uri, "write -P 7 0 4K")
	socket, before := s.printed("Control"), status(t, s.disk).Cache

	for size, limit := range map[string]string{
		"0": "below the minimum", "262143": "256 KiB", "8388609": "8 MiB, the server's --cache-max", "7E": "above the maximum",
	} {
		failsWith(t, 1, limit, "cache", "resize", size, s.disk)
	}
	failsWith(t, 2, "not a size", "cache", "resize", "lots", s.disk)
	for _, c := range []struct {
		body  string
		code  int
		cause string
	}{
		{`{"size_bytes": 4096}`, 400, "256 KiB"},
		{`{"size_bytes": 16777216}`, 400, "8 MiB"},
		{`{"size_bytes": 2097152`, 400, "not JSON"},
		{`{}`, 400, "missing"},
		{`{"size_bytes": -2097152}`, 400, "negative"},
		{`{"size_bytes": 2097152.5}`, 400, "whole number"},
		{`{"size_byte": 2097152}`, 400, "unknown field"},
		{`{"size_bytes": 2097152}` + strings.Repeat(" ", 8192), 413, "4096 bytes"},
	} {
		code, reply := request(t, "unix", socket, http.MethodPut, "/v1/cache", c.body)
		var refusal struct{ Error string }
		if json.Unmarshal([]byte(reply), &refusal) != nil || code != c.code || !strings.Contains(refusal.Error, c.cause) {
			t.Errorf("%.40s: %d %s; want %d with %q", c.body, code, reply, c.code, c.cause)
		}
	}
	for text, want := range map[string]string{
		"not HTTP\r\n\r\n": "400",
		"GET /v1/status HTTP/1.1\r\nHost: h\r\nLong: " + strings.Repeat("x", 32<<10) + "\r\n\r\n": "431",
	} {
		conn, err := net.Dial("unix", socket)
		must(t, err)
		_, _ = conn.Write([]byte(text)) // the server may answer before it has read it all
		if line, err := bufio.NewReader(conn).ReadString('\n'); !strings.Contains(line, want) {
			t.Errorf("%.20q: %q, %v; want %s", text, line, err, want)
		}
		conn.Close()
	}

	qemuIO(t, s.uri, "read -P 7 0 4K")
	if after := status(t, s.disk).Cache; after.SizeBytes != mib || after.TargetBytes != mib ||
		after.Resizes != before.Resizes || after.Misses != before.Misses {
		t.Errorf("the cache went from %+v to %+v", before, after)
	}
}

func TestAMissingServerIsNamed(t *testing.T) {
	s := serve(t, shortPath(t), "--size", "1G")
	for _, end := range []func(){s.stop, func() { s.start(); s.kill() }} {
		end()
		for _, command := range [][]string{{"status"}, {"cache", "resize", "1M"}} {
			refused(t, s.disk, 1, "no server is running for "+s.disk, append(command, s.disk)...)
			failsWith(t, 1, "no such file", append(command, s.disk+"x")...)
			failsWith(t, 1, "no server is running at "+s.disk+".ctl", append(command, "--control", s.disk+".ctl")...)
			failsWith(t, 1, "no server is running here; name its FILE", command...)
		}
	}
}

func TestOnlyAStaleControlSocketIsReplaced(t *testing.T) {
	s := serve(t, shortPath(t), "--size", "1G")
	socket := s.disk + ".ctl"
	s.kill()
	_, err := os.Lstat(socket)
	must(t, err)
	s.start()

	existing, missing := usedVolume(t), shortPath(t)
	for _, disk := range []string{existing, missing} {
		serve := []string{"serve", disk, "--size", "1G", "--unix", socketPath(t)}
		refused(t, existing, 1, fmt.Sprintf("already in use by thinbd (pid %d)", s.cmd.Process.Pid), append(serve, "--control", socket)...)
		refused(t, s.disk, 1, "not a socket", append(serve, "--control", s.disk)...)
	}
	assertEmpty(t, filepath.Dir(missing))
	failsWith(t, 1, fmt.Sprintf("in use by thinbd (pid %d), which serves it already", s.cmd.Process.Pid), "serve", s.disk, "--unix", socketPath(t))
	s.resize(mib)

	s.stop()
	must(t, os.WriteFile(socket, []byte("notes"), 0o600))
	refused(t, socket, 1, "not a socket", "serve", s.disk, "--unix", socketPath(t))
	refused(t, s.disk, 1, "not a socket", "serve", s.disk, "--unix", socketPath(t), "--read-only")
}

func TestNobodyIsToldToStopTheServerOfADeletedFile(t *testing.T) {
	const remedy = "do not stop the server"
	s := serve(t, shortPath(t), "--size", "1G")
	must(t, os.Remove(s.disk))
	failsWith(t, 1, remedy, "serve", s.disk, "--size", "1G", "--unix", socketPath(t))

	thinbd(t, "create", s.disk, "--size", "1G")
	refused(t, s.disk, 1, remedy, "serve", s.disk, "--unix", socketPath(t))
	failsWith(t, 1, "the file that had this name", "cache", "resize", "1M", s.disk)
	if got := status(t, s.disk); got.Health != "degraded" || !strings.Contains(got.Problems[0], remedy) {
		t.Errorf("the health of a replaced file is %s: %q", got.Health, got.Problems)
	}
	s.expectMetrics("thinbd_volume_health 1\n", `thinbd_volume_problem{cause="misplaced"} 1`)

	must(t, os.RemoveAll(filepath.Dir(s.disk)))
	failsWith(t, 1, remedy, "status", s.disk)
}

func TestAServerWithItsOwnControlPath(t *testing.T) {
	socket := socketPath(t)
	s := serve(t, newPath(t), "--size", "1G", "--control", socket)
	thinbd(t, "cache", "resize", "1M", "--control", socket)
	thinbd(t, "info", s.disk, "--control", socket)
	failsWith(t, 1, "--control", "info", s.disk)
	failsWith(t, 1, "--control", "status", s.disk)
	failsWith(t, 2, "--control", "status", socket)
	failsWith(t, 2, "is a folder", "status", filepath.Dir(s.disk))
	failsWith(t, 1, "not a socket", "status", "--control", s.disk)
	failsWith(t, 1, "does not answer as a control socket", "status", "--control", s.socket)
	other := usedVolume(t)
	failsWith(t, 1, "does not serve "+other, "cache", "resize", "2M", other, "--control", socket)
	if got := status(t, "--control", socket).Cache; got.TargetBytes != mib {
		t.Errorf("%+v", got)
	}
}

func TestTwoReadOnlyServersShareAVolume(t *testing.T) {
	disk := shortPath(t)
	thinbd(t, "create", disk, "--size", "1G")
	first, second := serve(t, disk, "--read-only"), serve(t, disk, "--read-only")
	for _, s := range []*server{first, second} {
		failsWith(t, 1, "--control "+s.printed("Control"), "cache", "resize", "1M", disk)
	}
	bare := command(t, thinbdPath(t), "status")
	bare.Dir = filepath.Dir(disk)
	if out, err := bare.CombinedOutput(); err == nil || !strings.Contains(string(out), "2 servers are running here") {
		t.Errorf("status in the volume's folder: %v: %s", err, out)
	}
	first.stop()
	second.resize(mib)
	if got := status(t).Cache; got.SizeBytes != mib {
		t.Errorf("the only server in the runtime folder has %+v", got)
	}
}

func TestTheMetricsPortServesMetricsAlone(t *testing.T) {
	s := serve(t, newPath(t), "--size", "1G", "--metrics", "127.0.0.1:0")
	port, err := url.Parse(s.printed("Metrics"))
	must(t, err)
	qemuIO(t, s.uri, "write -P 7 0 8K", "write -P 7 1M 4K", "read -P 7 0 4K")

	for network, address := range map[string]string{"tcp": port.Host, "unix": s.printed("Control")} {
		_, text := request(t, network, address, http.MethodGet, port.Path, "")
		if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
			t.Errorf("promlint: %v %v", err, problems)
		}
		for _, want := range []string{
			`thinbd_nbd_requests_total{command="write"} 2`,
			`thinbd_nbd_request_bytes_total{command="read"} 4096`,
			`thinbd_volume_mapped_bytes 12288`,
		} {
			if !strings.Contains(text, want+"\n") {
				t.Errorf("%s has no %s", address, want)
			}
		}
		for _, path := range []string{"/v1/status", "/debug/pprof/heap"} {
			if code, _ := request(t, network, address, http.MethodGet, path, ""); (code == http.StatusOK) != (network == "unix") {
				t.Errorf("%s on %s: %d", path, address, code)
			}
		}
	}
}
