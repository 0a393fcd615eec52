package test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// The sample image has sampleData bytes in three runs, each longer than a record.
const (
	sampleSize   = 12 << 20
	sampleRun    = 1<<20 + 64<<10
	sampleStride = 4 << 20
	sampleData   = 3 * sampleRun
)

func sampleImage(t *testing.T) string { return sparseImage(t, sampleSize, sampleRun, sampleStride) }

func expectSameBytes(t *testing.T, got, want string) {
	t.Helper()
	if readFile(t, got) != readFile(t, want) {
		t.Errorf("%s differs from %s", got, want)
	}
}

// expectSample demands that a disk has the sample's bytes, and takes space only for its data.
func expectSample(t *testing.T, volume, disk, sample string) {
	t.Helper()
	if got := listed(t, volume, disk); got.MappedBytes != sampleData || got.SizeBytes != sampleSize {
		t.Errorf("the import made %+v; want %d of %d bytes mapped", got, sampleData, sampleSize)
	}
	raw := newPath(t)
	thinbd(t, "export", volume, disk, raw)
	expectSameBytes(t, raw, sample)
	if used := hostBytes(t, raw); used > 2*sampleData {
		t.Errorf("the export takes %d bytes for %d of data", used, sampleData)
	}
}

// importedSample returns a new volume whose disk "d" is the sample.
func importedSample(t *testing.T) (volume, sample string) {
	t.Helper()
	volume, sample = newPath(t), sampleImage(t)
	thinbd(t, "import", volume, "d", sample)
	return volume, sample
}

// nbdkitURI starts nbdkit, and returns the URI of its export.
func nbdkitURI(t *testing.T, args ...string) string {
	t.Helper()
	socket, ready := socketPath(t), newPath(t)
	cmd := command(t, "nbdkit", append([]string{"--foreground", "--unix", socket, "--pidfile", ready}, args...)...)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the end of the test has killed it
	waitForFile(t, ready)
	return "nbd+unix:///?socket=" + socket
}

func TestImagesGoInAndOutInEachFormat(t *testing.T) {
	slow(t)
	servedOrNot(t, "1M", func(t *testing.T, s *server, _ func(func())) {
		sample, dir := sampleImage(t), t.TempDir()
		for _, format := range []string{"raw", "qcow2", "vmdk", "vhdx", "vdi", "vpc", "qed"} {
			in, out := filepath.Join(dir, format+", unnamed: in"), filepath.Join(dir, "out."+format)
			args := []string{"convert", "-f", "raw", "-O", format, sample, in}
			if format == "vpc" {
				args = append(args, "-o", "subformat=fixed,force_size=on")
			}
			run(t, "qemu-img", args...)
			thinbd(t, "import", s.disk, format, in)
			expectSample(t, s.disk, format, sample)
			thinbd(t, "export", s.disk, format, out)
			run(t, "qemu-img", "compare", "-f", "raw", "-F", format, sample, out)
		}
		if left, _ := filepath.Glob(filepath.Join(dir, ".*")); len(left) > 0 {
			t.Errorf("the exports left %q behind", left)
		}
	})
}

func TestImagesGoInAndOutOverNBD(t *testing.T) {
	slow(t)
	parallelCases(t, map[string][]string{
		"structured replies": {"file"},
		"simple replies":     {"--no-sr", "file"},
		"no zeroing":         {"--filter=nozero", "file"},
		"small requests": {
			"--filter=blocksize-policy", "file", "blocksize-minimum=4096", "blocksize-preferred=4096", "blocksize-maximum=64K", "blocksize-error-policy=error",
		},
	}, func(t *testing.T, plugin []string) {
		volume, sample, target := newPath(t), sampleImage(t), sparseImage(t, sampleSize, 1<<20, 3<<20)
		thinbd(t, "import", volume, "d", nbdkitURI(t, append(plugin, "file="+sample)...))
		expectSample(t, volume, "d", sample)

		uri := nbdkitURI(t, append(plugin, "file="+target)...)
		refused(t, target, 1, "add --force", "export", volume, "d", uri)
		thinbd(t, "export", volume, "d", uri, "--force")
		expectSameBytes(t, target, sample)
	})
}

func TestImagesOverNBDAndTLSSkipHoles(t *testing.T) {
	t.Parallel()
	p := newPKI(t)
	from, to := serve(t, newPath(t), "--size", "4T"), serveTCP(t, newPath(t), append(p.serverFlags(), "--size", "4T")...)
	qemuIO(t, from.export(""), "write -P 7 3T 64k")
	volume := newPath(t)
	thinbd(t, "import", volume, "d", from.export(""))
	thinbd(t, "export", volume, "d", p.uri(to)) // it is blank, and so needs no --force
	thinbd(t, "import", from.disk, "back", p.uri(to))
	from.expectContent("back", "read -P 7 3T 64k")
	if got := listed(t, to.disk, "default").MappedBytes; got != 64<<10 {
		t.Errorf("the copy has %d bytes mapped", got)
	}
}

func TestImagesOnBlockDevices(t *testing.T) {
	t.Parallel()
	volume, sample := importedSample(t)
	device, old := loopDevice(t, sampleSize), bytes.Repeat([]byte{0xaa}, sampleSize)
	must(t, os.WriteFile(device, old, 0))
	refused(t, device, 1, "add --force", "export", volume, "d", device)
	failsWith(t, 1, "too small", "export", volume, "d", loopDevice(t, sampleSize/2), "--force")
	thinbd(t, "export", volume, "d", device, "--force")
	thinbd(t, "import", volume, "back", device)
	expectSample(t, volume, "back", sample)

	// An odd end leaves the rest of its sector alone.
	must(t, os.WriteFile(device, old, 0))
	thinbd(t, "import", volume, "odd", sparseImage(t, 9001, 10, 1<<20))
	thinbd(t, "export", volume, "odd", device, "--force")
	if got := readFile(t, device); got[10:9001] != strings.Repeat("\x00", 8991) || got[9001:] != string(old[9001:]) {
		t.Error("the device does not have zeros up to the disk's end, and its old bytes after that")
	}

	run(t, "qemu-img", "convert", "-f", "raw", "-O", "qcow2", sample, device)
	thinbd(t, "import", volume, "decoded", device)
	expectSample(t, volume, "decoded", sample)
}

func TestImportFollowsAnImageToOtherFilesOnlyWhenAsked(t *testing.T) {
	parallelCases(t, map[string]struct{ format, options, named string }{
		"qcow2 backing": {"qcow2", "backing_file=base,backing_fmt=qcow2", `backing file "base"`},
		"qed backing":   {"qed", "backing_file=base,backing_fmt=qed", `backing file "base"`},
		"vmdk parent":   {"vmdk", "backing_file=base,backing_fmt=vmdk", `backing file "base"`},
		"vmdk extent":   {"vmdk", "subformat=monolithicFlat", `extent file "top-flat"`},
		"qcow2 data":    {"qcow2", "data_file=DIR/data", `external data file "DIR/data"`},
	}, func(t *testing.T, c struct{ format, options, named string }) {
		volume, sample, dir := newPath(t), sampleImage(t), t.TempDir()
		top, inDir := filepath.Join(dir, "top"), strings.NewReplacer("DIR", dir).Replace
		if strings.Contains(c.options, "backing") {
			run(t, "qemu-img", "convert", "-f", "raw", "-O", c.format, sample, filepath.Join(dir, "base"))
			run(t, "qemu-img", "create", "-f", c.format, "-o", c.options, top)
		} else {
			run(t, "qemu-img", "convert", "-f", "raw", "-O", c.format, "-o", inDir(c.options), sample, top)
		}
		failsWith(t, 1, inDir(c.named), "import", volume, "d", top)
		assertEmpty(t, filepath.Dir(volume))
		thinbd(t, "import", volume, "d", top, "--follow-backing")
		expectSample(t, volume, "d", sample)
	})
}

func TestImportAndExportRefuse(t *testing.T) {
	t.Parallel()
	volume, sample := importedSample(t)
	other, _ := importedSample(t)
	qcow2, dir := newPath(t), t.TempDir()
	thinbd(t, "export", volume, "d", qcow2, "--format", "qcow2")

	failsWith(t, 1, "exists", "import", volume, "d", sample)
	failsWith(t, 2, "a name", "import", volume, "bad name", sample)
	failsWith(t, 2, "the formats are", "import", volume, "e", sample, "--format", "iso")
	failsWith(t, 1, "not in qcow2 format", "import", volume, "e", sample, "--format", "qcow2")
	failsWith(t, 1, "is a thinbd volume", "import", volume, "e", other)
	failsWith(t, 1, "its format is qcow2", "import", volume, "e", nbdkitURI(t, "file", qcow2))
	refused(t, volume, 1, "the volume itself", "export", volume, "d", volume, "--force")
	refused(t, other, 1, "never overwrites", "export", volume, "d", other, "--force")
	refused(t, qcow2, 1, "add --force", "export", volume, "d", qcow2)
	failsWith(t, 1, "missing", "export", volume, "missing", filepath.Join(dir, "out"))
	failsWith(t, 1, "read-only", "export", volume, "d", nbdkitURI(t, "--readonly", "file", sample), "--force")
	failsWith(t, 1, "a part of the disk", "export", volume, "d", nbdkitURI(t, "--filter=error", "memory", "24M", "error-pwrite-rate=1"))
	for _, args := range [][]string{{"import", volume, "e", qcow2}, {"export", volume, "d", filepath.Join(dir, "out.vmdk")}} {
		if r := try(t, "env", append([]string{"PATH=" + dir, thinbdPath(t)}, args...)...); r.status != 1 || !strings.Contains(r.stderr, "qemu-utils") {
			t.Errorf("%q without QEMU: %+v", args, r)
		}
	}
	assertEmpty(t, dir)
	expectNames(t, volume, "d")

	thinbd(t, "import", volume, "bytes", qcow2, "--format", "raw")
	thinbd(t, "export", volume, "bytes", sample, "--force")
	expectSameBytes(t, sample, qcow2)
}

func TestUnfinishedImportLeavesNoDisk(t *testing.T) {
	servedOrNot(t, "1M", func(t *testing.T, s *server, _ func(func())) {
		// The first 8 MiB can be read.
		source := func(later string) string {
			return nbdkitURI(t, "eval", "get_size=echo 64M", "thread_model=echo parallel",
				"pread=if [ $4 -lt 8388608 ]; then yes | head -c $3; else "+later+"; fi")
		}
		failsWith(t, 1, "read at byte 8388608", "import", s.disk, "d", source("echo EIO >&2; exit 1"), "--format", "raw")

		stall, stalled := stallingScript(t)
		interrupt := startUntil(t, stalled, "import", s.disk, "d", source(stall), "--format", "raw")
		interrupt("whole or not at all")
		expectNames(t, s.disk, "default")
	})
}

func TestWhatIsBeingExportedCannotBeDeleted(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "64M")
	qemuIO(t, s.export(""), "write -P 1 0 32M") // more than all buffers hold
	stall, stalled := stallingScript(t)
	uri := nbdkitURI(t, "eval", "get_size=echo 64M", "pread=exit 1", "pwrite="+stall)
	interrupt := startUntil(t, stalled, "export", s.disk, "default", uri, "--force")
	failsWith(t, 1, "export", "delete", s.disk, "default")
	interrupt("a part of the disk")
	waitFor(t, "the disk to be released", func() bool { return try(t, thinbdPath(t), "delete", s.disk, "default").status == 0 })
}

func TestAnImportUnderNohupOutlastsItsTerminal(t *testing.T) {
	slow(t)
	t.Parallel()
	stall, stalled := stallingScript(t)
	path, source := newPath(t), nbdkitURI(t, "eval", "get_size=echo 4096", "pread="+strings.Replace(stall, "exit 1", "head -c $3 /dev/zero", 1))
	cmd := command(t, "nohup", thinbdPath(t), "import", path, "d", source, "--format", "raw")
	must(t, cmd.Start())
	waitForFile(t, stalled)
	must(t, cmd.Process.Signal(syscall.SIGHUP))
	must(t, os.Remove(stalled))
	must(t, cmd.Wait())
	expectNames(t, path, "d")
}

// stallingScript returns shell commands that make a file, and then wait until the test has ended.
func stallingScript(t *testing.T) (script, file string) {
	file = newPath(t)
	return "touch '" + file + "'; while [ -e '" + file + "' ]; do sleep 0.1; done; exit 1", file
}

// startUntil starts thinbd, and returns once file exists. Its result sends a
// Ctrl-C, and demands a failure that says so and holds outcome.
func startUntil(t *testing.T, file string, args ...string) (interrupt func(outcome string)) {
	t.Helper()
	var stderr strings.Builder
	cmd := command(t, thinbdPath(t), args...)
	cmd.Stderr = &stderr
	must(t, cmd.Start())
	waitForFile(t, file)
	return func(outcome string) {
		t.Helper()
		must(t, cmd.Process.Signal(syscall.SIGINT))
		err := cmd.Wait()
		if said := stderr.String(); cmd.ProcessState.ExitCode() != 1 || !strings.Contains(said, "interrupted") || !strings.Contains(said, outcome) {
			t.Errorf("after Ctrl-C: %v, %q", err, said)
		}
	}
}
