package test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

type dirtyRange struct{ Offset, Length, Type int64 }

func dirtyRanges(t *testing.T, uri, name string) []dirtyRange {
	t.Helper()
	all := runJSON[[]dirtyRange](t, "nbdinfo", "--json", "--map=qemu:dirty-bitmap:"+name, uri)
	return slices.DeleteFunc(all, func(r dirtyRange) bool { return r.Type == 0 })
}

func TestADirtyBitmapIsExact(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "8G")
	qemuIO(t, s.uri, "write -P 1 0 4M")
	thinbd(t, "snapshot", s.disk, "default@a")
	thinbd(t, "clone", s.disk, "default@a", "clone")
	thinbd(t, "grow", s.disk, "+1M")
	changes := []string{"write 4097 1", "write 1M 4k", "discard 1028k 8k", "discard 1G 1M", "write 8G 4k"}
	want := []dirtyRange{{4096, 4096, 1}, {mib, 3 * 4096, 1}}
	for i := range int64(2100) { // more than one reply holds
		changes = append(changes, fmt.Sprint("write -q ", 5<<30+i*8192, " 4k"))
		want = append(want, dirtyRange{5<<30 + i*8192, 4096, 1})
	}
	want = append(want, dirtyRange{8 << 30, 4096, 1})
	qemuIO(t, s.uri, changes...)
	thinbd(t, "snapshot", s.disk, "default@b")

	for _, c := range []struct {
		export, name string
		want         []dirtyRange
	}{
		{"default@b", "a", want},
		{"", "default@a", want},
		{"default", "b", nil},
		{"clone", "default@a", nil},
		{"clone", "default@b", want[:len(want)-1]},
	} {
		if got := dirtyRanges(t, s.export(c.export), c.name); !slices.Equal(got, c.want) {
			t.Errorf("%q since %s: got %d ranges, want %d; they start with %v", c.export, c.name, len(got), len(c.want), got[:min(4, len(got))])
		}
	}

	// QEMU asks for one range at a time, and shows a dirty one as lacking data.
	type mapped struct {
		Start, Length int64
		Data          bool
	}
	got := runJSON[[]mapped](t, "qemu-img", "map", "--output=json", "--max-length=2M", "--image-opts",
		"driver=nbd,server.type=unix,server.path="+s.socket+",export=default@b,x-dirty-bitmap=qemu:dirty-bitmap:a")
	got = slices.DeleteFunc(got, func(m mapped) bool { return m.Data })
	if !slices.Equal(got, []mapped{{4096, 4096, false}, {mib, 3 * 4096, false}}) {
		t.Errorf("QEMU finds %v dirty", got)
	}
}

func TestOnlyVisibleAndRelatedSnapshotsAreBitmaps(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "1M", "--exports", "default,default@a*,other*")
	thinbd(t, "add", s.disk, "other", "--size", "1M")
	thinbd(t, "snapshot", s.disk, "default@a", "default@hidden", "other@x")
	type export struct{ Contexts []string }
	got := runJSON[struct{ Exports []export }](t, "nbdinfo", "--json", s.uri).Exports[0].Contexts
	if slices.Sort(got); !slices.Equal(got, []string{"base:allocation", "qemu:dirty-bitmap:a"}) {
		t.Errorf("the contexts are %q", got)
	}
	for _, name := range []string{"hidden", "default@hidden", "other@x", "missing", "default", "@", "a/b"} {
		if r := try(t, "nbdinfo", "--map=qemu:dirty-bitmap:"+name, s.uri); r.status == 0 || !strings.Contains(r.stderr, "does not support") {
			t.Errorf("%s: %+v", name, r)
		}
	}
	thinbd(t, "delete", s.disk, "default@a", "default@hidden", "other@x")
}

func TestASelectedBitmapHoldsItsSnapshot(t *testing.T) {
	t.Parallel()
	s := serve(t, newPath(t), "--size", "1M")
	thinbd(t, "snapshot", s.disk, "default@a")
	const script = `
import nbd, subprocess, sys
h = nbd.NBD()
h.add_meta_context("base:allocation")
h.add_meta_context("qemu:dirty-bitmap:a")
h.connect_uri(sys.argv[1])
h.pwrite(b"x", 4096)
h.block_status(12288, 0, lambda context, offset, ranges, error: print(context, ranges))
print(subprocess.run(sys.argv[2:], capture_output=True, text=True).stderr)
h.shutdown()`
	got := run(t, needPython(t), "-c", script, s.uri, thinbdPath(t), "delete", s.disk, "default@a")
	for _, want := range []string{
		"base:allocation [4096, 3, 4096, 0, 4096, 3]", "qemu:dirty-bitmap:a [4096, 0, 4096, 1, 4096, 0]", "the dirty bitmap of ",
	} {
		if !strings.Contains(got, want) {
			t.Errorf("got %q, want %q in it", got, want)
		}
	}
	waitFor(t, "the client to leave", func() bool { return listed(t, s.disk, "default@a").Clients == 0 })
	thinbd(t, "delete", s.disk, "default@a")
}
