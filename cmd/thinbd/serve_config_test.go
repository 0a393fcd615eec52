package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"

	"github.com/thinbd/thinbd/internal/daemon"
)

func fileText(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func writeConfig(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "a.toml")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// configure goes as far as serve does before it opens anything.
func configure(t *testing.T, text string, args ...string) (*serveFlags, *pflag.FlagSet) {
	t.Helper()
	f, flags := new(serveFlags), pflag.NewFlagSet("serve", pflag.ContinueOnError)
	f.register(flags)
	must(t, flags.Parse(append(args, "--config", writeConfig(t, text))))
	f.File = flags.Arg(0)
	_, err := f.loadConfig(flags)
	must(t, err)
	must(t, f.checkGiven(flags))
	return f, flags
}

func TestExampleConfigAndManualHaveEveryKey(t *testing.T) {
	example, manual := fileText(t, "../../configs/thinbd.toml"), fileText(t, "../../docs/configuration.md")
	if f, _ := configure(t, example); f.File != "/var/lib/thinbd/disk.img" || f.Sizes.Disk.Bytes != 1<<40 {
		t.Errorf("got %+v", f)
	}
	f, flags := configure(t, regexp.MustCompile(`(?m)^#([a-z])`).ReplaceAllString(example, "$1"))
	if _, err := daemon.New(f.Config); isUsage(err) { // its TLS files do not exist
		t.Error(err)
	}
	f.configKeys(flags).VisitAll(func(key *pflag.Flag) {
		if !key.Changed {
			t.Errorf("the example lacks %s", key.Name)
		}
		if !strings.Contains(manual, "| `"+key.Name+"` |") {
			t.Errorf("the manual's table lacks %s", key.Name)
		}
	})
}

func TestConfigAsEditorsSaveIt(t *testing.T) {
	const plain = "# é\nfile = '/d'\nsize = 1_048_576\ncache = \"1.5mIb\"\ndirect = true\ndirty-age = '1m'\ndirty-low = 5"
	windows := strings.ReplaceAll(plain, "\n", "\r\n")
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	must(t, err)
	for _, text := range []string{plain, windows, "\ufeff" + windows, utf16} {
		f, _ := configure(t, text)
		if v := f.Volume; f.File != "/d" || f.Sizes.Disk.Bytes != 1<<20 || v.CacheSize != 3<<19 || !v.Direct || v.DirtyAge != time.Minute || v.DirtyLow != 5 {
			t.Errorf("%q: got %+v", text, f)
		}
	}
}

func TestConfigOfAFullDisk(t *testing.T) {
	if f, _ := configure(t, "file = 'a'"); f.FullWait != 0 || f.Volume.DetectZeroes {
		t.Errorf("by default: %+v", f)
	}
	if f, _ := configure(t, "file = 'a'\nfull-wait = '90s'\ndetect-zeroes = true"); f.FullWait != 90*time.Second || !f.Volume.DetectZeroes {
		t.Errorf("got %+v", f)
	}
}

func TestAZeroDurationNeedsNoQuotes(t *testing.T) {
	for _, zero := range []string{"0", "'0'", "'0s'"} {
		if f, _ := configure(t, "file = 'a'\nkeepalive = "+zero); f.KeepAlive != 0 {
			t.Errorf("keepalive = %s gives %s", zero, f.KeepAlive)
		}
	}
}

func TestCommandLineOverridesConfig(t *testing.T) {
	f, _ := configure(t, "file = 'a'\nunix = 'a.sock'\ncache = '1M'\ndirect = true\nname = 'vm'",
		"b", "--unix=b.sock", "--cache=2M", "--direct=false")
	if f.File != "b" || f.Unix != "b.sock" || f.Volume.CacheSize != 2<<20 || f.Volume.Direct || f.Name != "vm" {
		t.Errorf("got %+v", f)
	}
}

func TestConfigPathsStartFromItsFolder(t *testing.T) {
	f, _ := configure(t, "file='p'\nunix='p'\ncontrol='p'\ntrace='p'\ntls-cert='p'\ntls-key='p'\ntls-ca='p'")
	want := filepath.Join(filepath.Dir(f.configFile), "p")
	for i, got := range []string{f.File, f.Unix, f.Control, f.Trace, f.TLS.Cert, f.TLS.Key, f.TLS.CA} {
		if got != want {
			t.Errorf("line %d: got %s, want %s", i+1, got, want)
		}
	}
}

func TestConfigMistakeNamesItsLine(t *testing.T) {
	for line, want := range map[string]string{
		"colour = 1":          `unknown key "colour"`,
		"config = 'b.toml'":   `unknown key "config"`,
		"help = true":         `unknown key "help"`,
		"Read_Only = true":    `did you mean "read-only"?`,
		"tls.cert = 'c'":      `did you mean "tls-cert"?`,
		"detect-zeros = true": `did you mean "detect-zeroes"?`,
		"time = 1":            "keys are named as the flags",
		"size\u00a0= 1":       "no-break space (U+00A0) in column 5",
		"name = “vm”":         "U+201C",
		"size = 1\rname = ''": "line endings",
		"# a\rname = ''":      "line endings",
		"[serve]":             "remove [serve]",
		"file = 'again'":      "each key once",
		"cache = 64M":         "text in quotes",
		"name = 'open":        "text in quotes",
		"name = '\xe9'":       "UTF-8",
		"direct = 'yes'":      "true or false",
		"dirty-low = '5'":     "a whole number",
		"dirty-age = 30":      "a duration in quotes",
		"cache = 1.5":         "a size in quotes",
		"listen = ['a:1']":    "text in quotes",
		"cache = 'lots'":      "not a size",
		"dirty-age = '30'":    "not a duration",
		"trace = ''":          "needs a path",
		"size = 1":            "out of range",
		"capacity = 0":        "cannot be 0",
		"capacity = '257T'":   "limit of 256 TiB",
		"cache = '1K'":        "below the minimum",
		"cache-max = '1M'":    "above --cache-max",
		"dirty-age = '-1s'":   "above zero",
		"keepalive = '1ms'":   "out of range",
		"full-wait = '-1s'":   "is negative",
		"dirty-high = 5":      "low below high",
		"listen = '10809'":    "not HOST:PORT",
		"metrics = ''":        "not HOST:PORT",
		"tls-key = 'k'":       "go together",
		"log-level = 'loud'":  "use trace, debug",
		"log-format = 'yaml'": "use console or json",
	} {
		path := writeConfig(t, "\ufeff# comment\r\nfile = 'disk.img'\r\n\r\n"+line+"\r\n# end\r\n")
		_, stderr, status := execute("serve", "--config", path)
		if status != exitUsage || !strings.HasPrefix(stderr, "thinbd: "+path+":4: ") || !strings.Contains(stderr, want) {
			t.Errorf("%s: status %d, stderr %q; want line 4 and %q", line, status, stderr, want)
		}
	}
}

func TestUnusableConfig(t *testing.T) {
	for path, want := range map[string]string{
		"":                 "--config needs a path",
		t.TempDir():        "is a directory",
		t.TempDir() + "/a": "no such file",
		"/dev/zero":        "larger than 1 MiB",
		writeConfig(t, ""): "FILE is missing",
	} {
		if _, stderr, status := execute("serve", "--config", path); status != exitUsage || !strings.Contains(stderr, want) {
			t.Errorf("%q: status %d, stderr %q; want %q", path, status, stderr, want)
		}
	}
}

func TestAFailedStartNamesTheLineOfItsSetting(t *testing.T) {
	// The folder's name holds a flag, which the error repeats and is not about.
	path := writeConfig(t, "file = 'disk.img'\nname = 'vm'\nunix = 'a --name/nbd'")
	if _, stderr, status := execute("serve", "--config", path); status != exitFailed || !strings.HasPrefix(stderr, "thinbd: "+path+":3: ") {
		t.Errorf("status %d, stderr %q", status, stderr)
	}
}
