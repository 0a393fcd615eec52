package main

import (
	"os"
	"strings"
	"testing"

	"github.com/thinbd/thinbd/internal/stream/image"
)

func TestCompletionOffersNames(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("THINBD_RUNTIME_DIR", "run")
	for _, line := range []string{"create v --size 1M", "snapshot v default@a default@b", "clone v default@a db"} {
		if _, stderr, status := execute(strings.Fields(line)...); status != exitOK {
			t.Fatal(stderr)
		}
	}
	before, err := os.Stat("v")
	must(t, err)

	// The last word is cobra's directive: 0 offers files, 4 does not, and 6 also adds no space.
	for line, want := range map[string]string{
		"clone ":                  ":0",
		"clone v ":                "db default default@a default@b :4",
		"clone v default@":        "default@a default@b :4",
		"clone v db ":             ":4",
		"clone missing ":          ":4",
		"attach v db":             "db :4",
		"attach nbd://host ":      ":4",
		"snapshot v db@x db@y de": "default@ :6",
		"rollback v ":             "default@a default@b :4",
		"delete v a b c db":       "db :4",
		"diff v default@a db":     "db :4",
		"send v db --since ":      "default@a default@b :4",
		"send --since ":           ":4",
		"receive v ":              "db default :4",
		"import v ":               ":4",
		"import v new ":           ":0",
		"export v db ":            ":0",
		"grow v 1T --disk ":       "db default :4",
		"serve --log-format ":     "console json :4",
	} {
		stdout, _, _ := execute(append([]string{"__complete"}, strings.Split(line, " ")...)...)
		if got := strings.Join(strings.Fields(stdout), " "); got != want {
			t.Errorf("thinbd %s<Tab> gives %q, want %q", line, got, want)
		}
	}
	if after, err := os.Stat("v"); err != nil || !after.ModTime().Equal(before.ModTime()) {
		t.Errorf("completion has written to the volume (%v)", err)
	}
}

func TestCompletionOffersRealFormats(t *testing.T) {
	for _, command := range []string{"import", "export"} {
		stdout, _, _ := execute("__completeNoDesc", command, "--format", "")
		names, _, _ := strings.Cut(stdout, ":")
		for name := range strings.FieldsSeq(names) {
			must(t, new(image.Format).Set(name))
		}
		if !strings.Contains(names, "qcow2") {
			t.Errorf("%s offers %q", command, stdout)
		}
	}
}

func TestHelpPutsEveryCommandInAGroup(t *testing.T) {
	var loose []string
	for _, cmd := range newRootCommand().Commands() {
		if cmd.GroupID == "" {
			loose = append(loose, cmd.Name())
		}
	}
	if got := strings.Join(loose, " "); got != "version help completion" {
		t.Errorf("these are in no group: %s", got)
	}
}
