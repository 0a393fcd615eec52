package test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/thinbd/thinbd/internal/daemon/control"
)

// These tests give the real programs input past each limit that the manual states,
// and demand a clear refusal within caps on memory and time.

// capped is a command that runs its arguments with so much memory and 10 s of processor time,
// which does not run out sooner on a busy machine.
// A cap on address space would not do, since the caches reserve theirs. Each thread's stack
// counts as memory, touched or not, so stacks are small.
func capped(memory int64) []string {
	return []string{"prlimit", fmt.Sprint("--data=", memory), fmt.Sprint("--stack=", 256*kib), "--cpu=10", "--"}
}

const usualCap = 512 * mib

// pastLimit is a command line, of words without spaces, and what its refusal must say.
type pastLimit struct {
	line   string
	status int
	cause  string
}

// expectRefusals runs the command lines in dir, and demands one short line of each.
// A word <FILE is standard input.
func expectRefusals(t *testing.T, program, dir string, cases []pastLimit) {
	t.Helper()
	for _, c := range cases {
		line, input, piped := strings.Cut(c.line, " <")
		words := slices.Concat(capped(usualCap), []string{program}, strings.Fields(line))
		cmd := command(t, words[0], words[1:]...)
		var stderr strings.Builder
		cmd.Dir, cmd.Stderr = dir, &stderr
		if piped {
			cmd.Stdin = strings.NewReader(readFile(t, filepath.Join(dir, input)))
		}
		must(t, cmd.Start())
		hung := time.AfterFunc(patience, func() { _ = cmd.Process.Kill() })
		err := cmd.Wait()
		hung.Stop()
		said := stderr.String()
		if cmd.ProcessState.ExitCode() != c.status || strings.Count(said, "\n") != 1 || len(said) > 1000 || !strings.Contains(said, c.cause) {
			t.Errorf("%.100s: %v, and %.500q; want status %d and one short line with %q", c.line, err, said, c.status, c.cause)
		}
	}
}

// folderWith returns a new folder that holds these files.
func folderWith(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := filepath.Dir(shortPath(t))
	for name, text := range files {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	return dir
}

// numbered joins the results of format for each number below n.
func numbered(format string, n int) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

func serveCapped(t *testing.T, disk string, flags ...string) *server {
	t.Helper()
	return serveUnder(t, capped(usualCap), disk, append(flags, "--size", "1G")...)
}

func TestSettingsPastTheirLimits(t *testing.T) {
	t.Parallel()
	const nearlyAll = 1<<20 - 100 // of a configuration file
	dir := folderWith(t, map[string]string{
		"long.toml":     strings.Repeat("\n", 1<<20+1),
		"keys.toml":     numbered("%x=1\n", 130_000),
		"repeats.toml":  strings.Repeat("name=''\n", nearlyAll/8),
		"inline.toml":   "name={" + numbered("%x=1,", 130_000) + "z=1}",
		"nested.toml":   "name=" + strings.Repeat("[", nearlyAll),
		"key.toml":      strings.Repeat("k", nearlyAll) + "=1",
		"digits.toml":   "size=" + strings.Repeat("9", nearlyAll),
		"fraction.toml": "size='1." + numbered("%d", 180_000) + "G'",
		"huge":          "",
	})
	must(t, os.Truncate(filepath.Join(dir, "huge"), 4*gib))
	must(t, os.Symlink("huge", filepath.Join(dir, "ca-cert.pem")))
	p := newPKI(t)

	const serve = "serve new.img --size 1G --unix nbd.sock "
	withTLS := serve + strings.Join(p.serverFlags(), " ")
	expectRefusals(t, thinbdPath(t), dir, []pastLimit{
		{"create new.img --size 4095", 2, "from 4 KiB to 1 PiB"},
		{"create new.img --size 1125899906842625", 2, "from 4 KiB to 1 PiB"},
		{"create new.img --size 8E", 2, "below 8 EiB"},
		{"create new.img --capacity 1020K", 2, "1 MiB"},
		{"create new.img --capacity 257T", 2, "256 TiB"},
		{serve + "--cache 255K", 2, "minimum of 256 KiB"},
		{serve + "--cache 2M --cache-max 1M", 2, "above --cache-max"},
		{serve + "--cache-max 4097G", 2, "limit of 4 TiB"},
		{serve + "--data-cache 255K", 2, "minimum of 256 KiB"},
		{serve + "--data-cache 2M --data-cache-max 1M", 2, "above --data-cache-max"},
		{serve + "--data-cache-max 4097G", 2, "limit of 4 TiB"},
		{serve + "--keepalive 1999ms", 2, "from 2s to 1155h"},
		{serve + "--keepalive 1156h", 2, "from 2s to 1155h"},
		{serve + "--dirty-high 101", 2, "must be percentages"},
		{serve + "--name " + strings.Repeat("n", 4097), 2, "NBD allows 4096"},
		{serve + "--control " + strings.Repeat("s", 108), 1, "a unix socket allows 107"},
		{withTLS + " --tls-cert huge", 1, "larger than 16 MiB"},
		{withTLS + " --tls-key huge", 1, "larger than 16 MiB"},
		{withTLS + " --tls-ca huge", 1, "larger than 16 MiB"},
		{"import new.img a nbds+unix:///?socket=nbd.sock&tls-certificates=.", 1, "larger than 16 MiB"},
		{serve + "--config long.toml", 2, "larger than 1 MiB"},
		{serve + "--config huge", 2, "larger than 1 MiB"},
		{serve + "--config keys.toml", 2, "keys.toml:1: unknown key"},
		{serve + "--config repeats.toml", 2, "repeats.toml:2: "},
		{serve + "--config inline.toml", 2, "inline.toml:1: name must be text"},
		{serve + "--config nested.toml", 2, "levels deep"},
		{serve + "--config key.toml", 2, "key.toml:1: unknown key"},
		{serve + "--config digits.toml", 2, "out of range"},
		{"serve new.img --unix nbd.sock --config fraction.toml", 2, "not a size"},
	})
	if _, err := os.Lstat(filepath.Join(dir, "new.img")); err == nil {
		t.Error("a command that was refused has made a volume")
	}
}

func TestChangesAndStreamsPastTheirLimits(t *testing.T) {
	slow(t)
	const banner = "rbd diff v1\n"
	word := func(n int64) string { return string(binary.LittleEndian.AppendUint64(nil, uint64(n))) }
	named := func(n int) string { return "t" + word(int64(n))[:4] + strings.Repeat("n", n) }
	long, sized := strings.Repeat("n", 129), "s"+word(gib)

	parallelCases(t, map[string]bool{"served": true, "not served": false}, func(t *testing.T, served bool) {
		dir := folderWith(t, map[string]string{
			"large":   banner + "s" + word(1<<50+1) + "e",
			"small":   banner + "s" + word(4095) + "e",
			"name":    banner + named(129) + sized + "e",
			"endless": banner + "t\xff\xff\xff\xff",
			"outside": banner + sized + "w" + word(gib) + word(1) + "xe",
			"wraps":   banner + sized + "z" + word(4096) + word(-1) + "e",
			"boasts":  banner + "s" + word(1<<50) + "w" + word(0) + word(1<<50) + "data",
		})
		s := serveCapped(t, filepath.Join(dir, "v.img"), "--cache-max", "128M", "--data-cache", "1M", "--data-cache-max", "2M")
		if served {
			expectRefusals(t, thinbdPath(t), dir, []pastLimit{
				{"cache resize 255K v.img", 1, "256 KiB to 128 MiB"},
				{"cache resize 129M v.img", 1, "256 KiB to 128 MiB"},
				{"cache resize 255K v.img --data", 1, "256 KiB to 2 MiB"},
				{"cache resize 3M v.img --data", 1, "256 KiB to 2 MiB"},
			})
		} else {
			s.stop()
		}
		expectRefusals(t, thinbdPath(t), dir, []pastLimit{
			{"add v.img a --size 1025T", 2, "1 PiB"},
			{"grow v.img 1025T", 2, "1 PiB"},
			{"grow v.img +1P", 1, "1 PiB"},
			{"capacity v.img 1020K", 2, "minimum of 1 MiB"},
			{"capacity v.img 257T", 2, "limit of 256 TiB"},
			{"add v.img " + long + " --size 1G", 2, "1 to 128"},
			{"snapshot v.img default@" + long, 2, "1 to 128"},
			{"clone v.img default " + long, 2, "1 to 128"},
			{"rename v.img default " + long, 2, "1 to 128"},
			{"receive v.img " + long + " <small", 2, "1 to 128"},
			{"receive v.img a <large", 1, "limit is 1 PiB"},
			{"receive v.img a <small", 1, "the least is 4 KiB"},
			{"receive v.img a <name", 1, "1 to 128"},
			{"receive v.img a <endless", 1, "limit is 4096"},
			{"receive v.img a <outside", 1, "do not lie on a disk"},
			{"receive v.img a <wraps", 1, "do not lie on a disk"},
			{"receive v.img a <boasts", 1, "cut short"},
		})
		expectNames(t, s.disk, "default")
		if served {
			s.stop()
		}
		inspect(t, s.disk)
	})
}

func TestImagesPastTheirLimits(t *testing.T) {
	slow(t)
	t.Parallel()
	dir := folderWith(t, map[string]string{"empty": ""})
	run(t, "qemu-img", "create", "-q", "-f", "qcow2", "-o", "cluster_size=2M", filepath.Join(dir, "large"), "1025T")
	small := serve(t, newPath(t), "--size", "1M")
	thinbd(t, "create", filepath.Join(dir, "v.img"), "--size", "2M")
	expectRefusals(t, thinbdPath(t), dir, []pastLimit{
		{"import v.img a empty", 1, "it is empty"},
		{"import v.img a large", 1, "the largest disk has 1 PiB"},
		{"export v.img default " + small.uri, 1, "it is too small"},
	})
	expectNames(t, filepath.Join(dir, "v.img"), "default")
}

func TestAVolumeWithTheMostNames(t *testing.T) {
	slow(t)
	t.Parallel()
	const limit = 150_000
	dir := folderWith(t, map[string]string{"stream": "rbd diff v1\ns\x00\x10\x00\x00\x00\x00\x00\x00e"})
	s := serveCapped(t, filepath.Join(dir, "v.img"))
	snapshots := func(n, want int, text string) {
		t.Helper()
		body := `{"names": [` + strings.TrimSuffix(numbered(`"default@%d",`, n), ",") + `]}`
		if code, reply := request(t, "unix", s.printed("Control"), http.MethodPost, "/v1/snapshot", body); code != want || !strings.Contains(reply, text) {
			t.Fatalf("%d snapshots: status %d, %.300s", n, code, reply)
		}
	}
	snapshots(limit, http.StatusConflict, `"too_many"`)
	snapshots(limit-1, http.StatusOK, "{}")

	oneMore := []pastLimit{
		{"add v.img a --size 1G", 1, "limit of 150000"},
		{"snapshot v.img default@a", 1, "limit of 150000"},
		{"clone v.img default a", 1, "limit of 150000"},
		{"receive v.img a <stream", 1, "limit of 150000"},
	}
	expectRefusals(t, thinbdPath(t), dir, oneMore)
	s.stop()
	expectRefusals(t, thinbdPath(t), dir, oneMore[:1])
}

func TestControlRequestsPastTheirLimits(t *testing.T) {
	t.Parallel()
	s := serveCapped(t, shortPath(t))
	dial := func() net.Conn {
		conn, err := net.Dial("unix", s.printed("Control"))
		must(t, err)
		t.Cleanup(func() { conn.Close() })
		must(t, conn.SetDeadline(time.Now().Add(patience)))
		return conn
	}
	// ask returns all that the server says, which may be before it has read the whole request.
	ask := func(text string) string {
		conn := dial()
		go io.WriteString(conn, text) //nolint:errcheck // it fails once the server has refused
		reply, _ := io.ReadAll(conn)  // and then this ends with a reset
		return string(reply)
	}
	const head = " HTTP/1.1\r\nHost: thinbd\r\nConnection: close\r\n"
	withBody := func(route string, declared int64, body string) string {
		return fmt.Sprintf("%s%sContent-Length: %d\r\n\r\n%s", route, head, declared, body)
	}
	densest := `{"source": "default", "names": [` + strings.Repeat(`"",`, (8<<20-100)/3) + `""]}`
	for _, c := range []struct{ request, status, cause string }{
		{withBody("PUT /v1/cache", 4097, strings.Repeat(" ", 4097)), "413", "limit of 4096 bytes"},
		{withBody("POST /v1/clone", tib, strings.Repeat(" ", 8<<20+1)), "413", "limit of 8388608 bytes"},
		{withBody("POST /v1/clone", int64(len(densest)), densest), "409", "limit of 150000"},
		{"GET /v1/status" + head + "X: " + strings.Repeat("x", 1<<20), "431", "Too Large"},
	} {
		if reply := ask(c.request); !strings.HasPrefix(reply, "HTTP/1.1 "+c.status) || !strings.Contains(reply, c.cause) {
			t.Errorf("%.30q: got %.300q; want status %s and %q", c.request, reply, c.status, c.cause)
		}
	}

	// Silent clients take every place, until their 10 s are up.
	var last net.Conn
	for range 128 {
		last = dial()
	}
	if reply := ask("GET /v1/status" + head + "\r\n"); reply != "" {
		t.Errorf("connection 129 got %.100q", reply)
	}
	if !testing.Short() {
		_, err := io.ReadAll(last)
		must(t, err)
		waitFor(t, "a place", func() bool { return strings.HasPrefix(ask("GET /v1/status"+head+"\r\n"), "HTTP/1.1 200") })
	}
	s.stop()
}

func TestOneReadOnlyServerTooMany(t *testing.T) {
	slow(t)
	dir := folderWith(t, nil)
	t.Setenv("THINBD_RUNTIME_DIR", filepath.Join(dir, "run"))
	thinbd(t, "create", filepath.Join(dir, "v.img"), "--size", "1G")
	for range 1 + 64 { // beside the volume, and in the runtime folder
		l, err := control.Listen(filepath.Join(dir, "v.img"), true)
		must(t, err)
		defer l.Close()
	}
	expectRefusals(t, thinbdPath(t), dir, []pastLimit{{"serve v.img --read-only --unix nbd.sock", 1, "choose a path with --control"}})
}

func TestNBDClientsPastTheirLimits(t *testing.T) {
	slow(t)
	t.Parallel()
	const einval = 22
	// The cap counts each connection's buffers and thread in full, although few of their pages are touched.
	s := serveUnder(t, capped(gib), newPath(t), "--size", "1G", "--cache", "256K")
	c := s.attachTo("default")
	c.send(rawRequest(nbdRead, 0, 32*mib+1))
	if read, write := binary.BigEndian.Uint32(c.receive(16)[4:]), c.write(0, make([]byte, 32*mib+1)); read != einval || write != einval {
		t.Errorf("more than 32 MiB: got errors %d and %d", read, write)
	}

	for range connectionLimit - 1 {
		s.attachTo("default")
	}
	extra, err := net.Dial("unix", s.socket)
	must(t, err)
	defer extra.Close()
	must(t, extra.SetDeadline(time.Now().Add(patience)))
	if got, err := io.ReadAll(extra); err != nil || len(got) > 0 {
		t.Fatalf("one connection too many got %q (%v)", got, err)
	}
	waitFor(t, "the log to tell of the refusal", func() bool { return strings.Contains(s.log(), "too many connections") })
	if errno := c.write(0, bytes.Repeat([]byte{1}, 4096)); errno != 0 {
		t.Errorf("the first client then got error %d", errno)
	}
	s.stop()
}

func TestTracesPastTheirLimits(t *testing.T) {
	slow(t)
	t.Parallel()
	table := "time,lbn\n" + numbered("1,%d\n", 100)
	dir := folderWith(t, map[string]string{
		"table":   table,
		"line":    table + strings.Repeat("1", 64<<10) + "\n",
		"number":  table + "1,18446744073709551616\n",
		"titles":  strings.Repeat("a title\n", 17) + table,
		"totals":  table + strings.Repeat("Total,\n", 9),
		"devices": "device,lbn\n" + numbered("%d,1\n", 1<<20+1),
		"window":  "\x28\xb5\x2f\xfd\x00\x89\x11\x00\x001\n", // a frame of zstd that asks for 144 MiB
	})
	expectRefusals(t, simPath(t), dir, []pastLimit{
		{"table --sizes 1073741825", 2, "up to 1073741824"},
		{"line", 1, "line 102 is longer than the limit of 64 KiB"},
		{"- <line", 1, "line 102 is longer than the limit of 64 KiB"},
		{"number", 1, "from 0 to 2^64-1"},
		{"titles", 1, "line 1"},
		{"totals", 1, "line 102"},
		{"devices", 1, "more than 1048576 devices"},
		{"window", 1, "window size exceeded"},
	})
}
