package main

import (
	"net"
	"os"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/version"
	"github.com/thinbd/thinbd/volume"
)

func execute(args ...string) (stdout, stderr string, status int) {
	var out, errs strings.Builder
	status = run(newRootCommand(), args, &out, &errs)
	return out.String(), errs.String(), status
}

func TestCacheResizeTakesFileOnEitherSide(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("THINBD_RUNTIME_DIR", "run")
	for _, line := range []string{"cache resize 1M disk.img", "cache resize disk.img 1M"} {
		if _, stderr, status := execute(strings.Fields(line)...); status != exitFailed || !strings.Contains(stderr, "no server is running for disk.img") {
			t.Errorf("thinbd %s: status %d, stderr %q", line, status, stderr)
		}
	}
}

func TestWrongUsage(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("THINBD_RUNTIME_DIR", "run")
	const serve = "serve disk.img --size 1G --unix sock "
	for line, want := range map[string]string{
		"serv":                                        `did you mean "serve"?`,
		"frobnicate":                                  `unknown command "frobnicate"`,
		"version now":                                 `"now"`,
		"info":                                        "FILE is missing",
		"check a b":                                   `unexpected argument "b"`,
		"list":                                        "FILE is missing",
		"list a b":                                    `unexpected argument "b" after FILE`,
		"add disk.img":                                "DISK is missing",
		"add disk.img a":                              "--size is missing",
		"add disk.img a --size 1":                     "out of range",
		"add disk.img a b --size 1G":                  `unexpected argument "b" after DISK`,
		"snapshot disk.img":                           "DISK@NAME is missing",
		"clone disk.img":                              "SOURCE is missing",
		"clone disk.img a":                            "DISK is missing",
		"rollback disk.img a@1 a@2":                   `unexpected argument "a@2"`,
		"rename disk.img a":                           "NEW is missing",
		"delete disk.img":                             "NAME is missing",
		"grow disk.img +":                             "SIZE",
		"grow disk.img ++1G":                          "SIZE",
		"grow disk.img 1G --disk=":                    "--disk needs a name",
		serve + "--exports=":                          "a pattern is empty",
		serve + "--exports a,,b":                      "a pattern is empty",
		serve + "--exports vm[":                       "does not start a set",
		serve + "--exports vm/1":                      "which no name has",
		"create disk.img --size":                      "needs an argument",
		"create disk.img --size 1G --capacity 0":      "--capacity cannot be 0",
		"cache resiz":                                 `did you mean "resize"?`,
		"cache resize":                                "SIZE is missing",
		"cache resize much disk.img":                  `SIZE "much": not a size`,
		"rm":                                          `did you mean "delete"?`,
		"resize":                                      `did you mean "grow"?`,
		"grow disk.img vm1 2G":                        "the form is `thinbd grow FILE SIZE [--disk DISK]`",
		"cache resize 1M a b":                         `unexpected argument "b"`,
		"status a b":                                  `unexpected argument "b"`,
		"status --control=":                           "needs a path",
		serve + "--control=":                          "needs a path",
		serve + "--control disk.img":                  "is the volume itself",
		serve + "--metrics 9809":                      `--metrics "9809" is not HOST:PORT`,
		"serve --unix sock":                           "FILE is missing",
		serve + "--name \xff":                         "not UTF-8",
		serve + "--nope":                              "unknown flag: --nope",
		serve + "--unix=":                             "--unix needs a path",
		serve + "--listen 10809":                      "not HOST:PORT",
		serve + "--listen 127.0.0.1:65536":            "not HOST:PORT",
		serve + "--cache 255K":                        "--cache 255 KiB is below the minimum of 256 KiB",
		serve + "--cache 2M --cache-max 1M":           "above --cache-max",
		serve + "--keepalive -1s":                     "--keepalive -1s is out of range",
		serve + "--keepalive 1s":                      "give from 2s to 1155h57m49s, or 0",
		serve + "--keepalive 1156h":                   "out of range",
		serve + "--full-wait -1s":                     "--full-wait -1s is negative",
		serve + "--dirty-age 0s":                      "--dirty-age",
		serve + "--dirty-low 30":                      "--dirty-low 30 and --dirty-high 20",
		serve + "--dirty-high 101":                    "--dirty-high 101",
		serve + "--log-level loud":                    `--log-level "loud"`,
		serve + "--log-format xml":                    `--log-format "xml"`,
		serve + "--name " + strings.Repeat("n", 4097): "--name is 4097 bytes long",
	} {
		stdout, stderr, status := execute(strings.Fields(line)...)
		if status != exitUsage || stdout != "" || strings.Count(stderr, "\n") != 1 || !strings.Contains(stderr, want) {
			t.Errorf("thinbd %.80s: status %d, stdout %q, stderr %q; want one line with %q", line, status, stdout, stderr, want)
		}
	}
	if files, err := os.ReadDir("."); err != nil || len(files) > 0 {
		t.Errorf("wrong usage left %v behind (%v)", files, err)
	}
}

func TestEveryHelpHasAnExample(t *testing.T) {
	for todo := []*cobra.Command{newRootCommand()}; len(todo) > 0; todo = todo[1:] {
		cmd := todo[0]
		todo = append(todo, cmd.Commands()...)
		stdout, _, status := execute(append(strings.Fields(cmd.CommandPath())[1:], "--help")...)
		if status != exitOK || !strings.Contains(stdout, "Examples:\n  "+cmd.CommandPath()) {
			t.Errorf("thinbd %s --help: status %d\n%s", cmd.Name(), status, stdout)
		}
	}
}

func TestVersion(t *testing.T) {
	for _, arg := range []string{"version", "--version"} {
		if stdout, _, status := execute(arg); status != exitOK || !strings.HasPrefix(stdout, "thinbd "+version.Number()+" (go") {
			t.Errorf("thinbd %s: status %d, stdout %q", arg, status, stdout)
		}
	}
}

func TestClientAddress(t *testing.T) {
	for _, c := range []struct {
		addr               net.Addr
		name, uri, command string
	}{
		{&net.TCPAddr{IP: net.IPv6unspecified, Port: 1}, "", "nbd://127.0.0.1:1", "nbd-client 127.0.0.1 1 /dev/nbd0"},
		{&net.TCPAddr{IP: net.IPv6loopback, Port: 1}, "vm", "nbd://[::1]:1/vm", "nbd-client ::1 1 /dev/nbd0 -name vm"},
		{&net.UnixAddr{Name: "/run/s"}, "", "nbd+unix:///?socket=/run/s", "nbd-client -unix /run/s /dev/nbd0"},
		{&net.UnixAddr{Name: "/a b"}, "it's", "nbd+unix:///it%27s?socket=/a%20b", `nbd-client -unix '/a b' /dev/nbd0 -name 'it'\''s'`},
	} {
		if uri, command := clientAddress(c.addr, c.name); uri != c.uri || command != c.command {
			t.Errorf("got %q and %q, want %q and %q", uri, command, c.uri, c.command)
		}
	}
}

func TestPrintReport(t *testing.T) {
	var out strings.Builder
	err := printReport(&out, "disk.img", volume.Report{
		Extents: 2, MappedBytes: 8192, DataBytes: 8192, Disks: 1, TreePages: 1, LeakedBytes: 4096, Omitted: 3, Notes: []string{"bad copy"},
		Problems: []volume.Problem{{Offset: 4096, Length: 4096, Detail: "bad page"}, {Leak: true, Detail: "lost block"}},
	})
	const want = `damage: bad page (affects disk bytes 4096 to 8191)
leak: lost block
and 3 more
note: bad copy
disk.img: damaged (mapped: 8 KiB, extents: 2, tree pages: 1)
`
	if err != nil || out.String() != want {
		t.Errorf("got %v and:\n%s", err, &out)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
