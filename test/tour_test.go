package test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var installedFlag = flag.String("installed", "", "take the tour with this `PROGRAM`, and not with one built from the checkout")

// tourWithoutRoot is the heading from which on the tour needs no nbd driver.
const tourWithoutRoot = "## Boot a virtual machine"

const endOfBox = "== end of box"

// tourPart is a stretch of docs/tour.md.
type tourPart struct {
	script  string   // its boxes of commands
	outputs []string // what each should print; empty if the page does not say
}

func readTour(t *testing.T) (withRoot, withoutRoot tourPart) {
	t.Helper()
	first, second, ok := strings.Cut(readFile(t, checkoutPath(t, "docs/tour.md")), tourWithoutRoot)
	if !ok {
		t.Fatalf("the tour has no heading %q", tourWithoutRoot)
	}
	parse := func(text string) tourPart {
		part := tourPart{script: "set -euo pipefail\n"}
		for _, box := range regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$").FindAllStringSubmatch(text, -1) {
			if box[1] == "sh" {
				part.script, part.outputs = part.script+box[2]+"echo "+endOfBox+"\n", append(part.outputs, "")
			} else {
				part.outputs[len(part.outputs)-1] = box[2]
			}
		}
		return part
	}
	return parse(first), parse(second)
}

var (
	anyFigure = regexp.MustCompile(`\b[\d.]+( (B|[KMG]iB))?\b`)
	// A server prints its banner and its log between the other commands' lines, and bash reports
	// that it was killed. On a terminal, commands also draw their progress, and erase it.
	notOfTheBox = regexp.MustCompile(`(?m)^(Serving |  \w+: |\S+ (WRN|INF) |\{"level"|.*: line \d+: +\d+ Killed).*\n|.*\x1b\[K`)
)

// check demands the page's output, but for its figures and spacing.
func (p tourPart) check(t *testing.T, output string) {
	t.Helper()
	got := strings.Split(output, endOfBox+"\n")
	if len(got) != len(p.outputs)+1 {
		t.Fatalf("%d of %d boxes ran:\n%s", len(got)-1, len(p.outputs), output)
	}
	words := func(text string) []string { return strings.Fields(anyFigure.ReplaceAllString(text, "N")) }
	for i, want := range p.outputs {
		if text := notOfTheBox.ReplaceAllString(got[i], ""); want != "" && !slices.Equal(words(text), words(want)) {
			t.Errorf("box %d prints\n%s\nand the page says\n%s", i+1, text, want)
		}
	}
}

// tourFiles returns a folder with usr/bin/thinbd.
func tourFiles(t *testing.T) string {
	t.Helper()
	root := guestFiles(t)
	if *installedFlag != "" {
		run(t, "cp", *installedFlag, filepath.Join(root, "usr/bin/thinbd"))
	}
	return root
}

func TestTheTourUnderLinux(t *testing.T) {
	slow(t)
	t.Parallel()
	part, _ := readTour(t)
	files := tourFiles(t)
	must(t, os.WriteFile(filepath.Join(files, "tour"), []byte(part.script), 0o600))
	guest := guestCommand(t, "-", "tour.sh")
	guest.Env = append(guest.Env, "NBD_GUEST_FILES="+files)
	output, err := guest.CombinedOutput()
	t.Logf("%s", output)
	if strings.Contains(string(output), "nbd-guest: apt has no cloud kernel") {
		t.SkipNow()
	}
	must(t, err)
	_, ofTour, _ := strings.Cut(string(output), "== the tour\n")
	part.check(t, ofTour)
}

// bootSector writes itself to its disk's second sector, and powers the machine off.
var bootSector = slices.Concat([]byte{
	0x31, 0xc0, 0x8e, 0xc0, // xor ax, ax; mov es, ax
	0xb8, 0x01, 0x03, 0xbb, 0x00, 0x7c, // mov ax, 0x0301 (write one sector); mov bx, 0x7c00
	0xb9, 0x02, 0x00, 0x30, 0xf6, 0xcd, 0x13, // mov cx, 2; xor dh, dh; int 0x13
	0xba, 0x04, 0x06, 0xb8, 0x00, 0x20, 0xef, // mov dx, 0x604; mov ax, 0x2000; out dx, ax
	0xf4, 0xeb, 0xfd, // hlt, for ever
}, make([]byte, 483), []byte{0x55, 0xaa})

func TestTheTourWithQEMU(t *testing.T) {
	slow(t)
	t.Parallel()
	needTools(t, "qemu-system-x86_64", "qemu-img", "curl")
	_, part := readTour(t)
	dir := filepath.Dir(shortPath(t))
	raw := filepath.Join(dir, "linux.raw")
	must(t, os.WriteFile(raw, slices.Concat(bootSector, make([]byte, 16*mib-512)), 0o600))
	run(t, "qemu-img", "convert", "-O", "qcow2", raw, filepath.Join(dir, "linux.qcow2"))

	tour := command(t, "bash", "-c", "trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n"+part.script)
	tour.Dir, tour.Env = dir, append(os.Environ(), fmt.Sprintf("PATH=%s/usr/bin:%s", tourFiles(t), os.Getenv("PATH")))
	output, err := tour.CombinedOutput()
	t.Logf("%q", output)
	must(t, err)
	part.check(t, string(output))

	for name, second := range map[string][]byte{"linux@golden": make([]byte, 512), "web1": bootSector} {
		image := newPath(t)
		thinbd(t, "export", filepath.Join(dir, "vms.img"), name, image)
		if !strings.HasPrefix(readFile(t, image), string(bootSector)+string(second)) {
			t.Errorf("the second sector of %s is wrong after the boot", name)
		}
	}
	if !strings.Contains(readFile(t, filepath.Join(dir, "job1.stream")), string(bootSector)+string(bootSector)) {
		t.Error("the job's stream lacks what its machine wrote")
	}
}
