package test

import (
	"bytes"
	_ "embed"
	"encoding/binary"
	"slices"
	"strings"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/rawleaf"
)

//go:embed protocol_errors.py
var errorScript string

func provokeErrors(t *testing.T, s *server, situation string) {
	t.Helper()
	python := needPython(t)
	run(t, python, "-c", errorScript, s.uri, situation)
	s.stop()
}

func TestLibnbdGetsEachError(t *testing.T) {
	t.Run("invalid and read-only", func(t *testing.T) {
		s := serve(t, newPath(t), "--size", "1G")
		qemuIO(t, s.uri, "write -P 7 0 4k")
		provokeErrors(t, s, "invalid")
		provokeErrors(t, serve(t, s.disk, "--read-only"), "read_only")
	})
	t.Run("full", func(t *testing.T) {
		s := serve(t, newPath(t), "--size", "1G", "--capacity", "64M")
		provokeErrors(t, s, "full")
		inspect(t, s.disk)
	})
	t.Run("damaged", func(t *testing.T) {
		disk, _ := fragmentedVolume(t, gib, 64*kib)
		le := binary.LittleEndian
		editBlocks(t, disk, func(b []byte) {
			if !bytes.HasPrefix(b, []byte("thinbdMP")) || le.Uint16(b[24:]) != 0 {
				return
			}
			if e := rawleaf.Read(b); len(e) > 0 && int64(e[len(e)-1].LBN) == gib/blockSize-2 {
				b[100] ^= 1
			}
		})
		s := serve(t, disk, "--read-only")
		provokeErrors(t, s, "damaged")
		if !strings.Contains(s.log(), "request failed") {
			t.Error("the cause is not in the log")
		}
	})
}

// mapEntry is a line of nbdinfo --map. Type 0 is data, and 3 a hole of zeros.
type mapEntry struct{ Offset, Length, Type int64 }

func expectMap(t *testing.T, uri string, size int64, data []mapEntry) {
	t.Helper()
	var want []mapEntry
	var end int64
	for _, e := range append(slices.Clone(data), mapEntry{Offset: size}) {
		want = append(want, mapEntry{end, e.Offset - end, 3}, e)
		end = e.Offset + e.Length
	}
	want = slices.DeleteFunc(want, func(e mapEntry) bool { return e.Length == 0 })
	if got := runJSON[[]mapEntry](t, "nbdinfo", "--map", "--json", uri); !slices.Equal(got, want) {
		t.Errorf("got a map of %d entries, want %d:\n%v\n%v", len(got), len(want), got[:min(len(got), 20)], want[:min(len(want), 20)])
	}
}

func TestMapIsExact(t *testing.T) {
	s := serve(t, newPath(t), "--size", "1T")
	expectMap(t, s.uri, tib, nil)
	qemuIO(t, s.uri,
		"write 0 1M", "discard 64k 128k", "write -z -u 512k 4k", // holes in data
		"write 2097153 1",   // a byte maps its block
		"write -z 8M 1M",    // NO_HOLE
		"write -P 0 16M 1M", // zeros leave a hole a hole
		"write 1099511623680 4k")
	expectMap(t, s.uri, tib, []mapEntry{
		{0, 64 * kib, 0}, {192 * kib, 320 * kib, 0}, {516 * kib, 508 * kib, 0},
		{2 * mib, 4 * kib, 0}, {8 * mib, mib, 0}, {tib - 4*kib, 4 * kib, 0},
	})
}

func TestMapLongerThanOneReplyIsExact(t *testing.T) {
	disk, from := fragmentedVolume(t, gib, 64*kib)
	var data []mapEntry
	for off := from; off < gib; off += 2 * blockSize {
		data = append(data, mapEntry{off, blockSize, 0})
	}
	expectMap(t, serve(t, disk, "--cache", "256K").uri, gib, data)
}

func TestSparseImageStaysSparse(t *testing.T) {
	carrySparseImage(t, func(t *testing.T, flags ...string) (*server, string, []string) {
		s := serve(t, newPath(t), flags...)
		return s, s.uri, []string{"driver=nbd,server.type=unix,server.path=" + s.socket}
	})
}

// carrySparseImage copies an image in and out with nbdcopy, and with qemu-img.
// start returns a server, its URI for libnbd, and for QEMU its image options
// followed by any other arguments.
func carrySparseImage(t *testing.T, start func(t *testing.T, flags ...string) (s *server, uri string, qemu []string)) {
	const size, length, stride = 64 * mib, 192 * kib, 4*mib + 64*kib
	image := sparseImage(t, size, length, stride)
	sum := checksum(t, image)
	var data []mapEntry
	for off := int64(0); off+length <= size; off += stride {
		data = append(data, mapEntry{off, length, 0})
	}
	for _, tool := range []string{"nbdcopy", "qemu-img"} {
		t.Run(tool, func(t *testing.T) {
			s, uri, qemu := start(t, "--size", "64M")
			out := newPath(t)
			if tool == "nbdcopy" {
				run(t, tool, "--flush", image, uri)
				// It must learn of holes from the server, and sees only those of a whole request.
				run(t, tool, "--sparse=0", "--request-size=65536", uri, out)
			} else {
				convert := slices.Concat([]string{"convert"}, qemu[1:])
				run(t, tool, append(convert, "-n", "-f", "raw", image, "--target-image-opts", qemu[0])...)
				run(t, tool, append(convert, "--image-opts", qemu[0], "-O", "raw", out)...)
			}
			expectMap(t, uri, size, data)
			if checksum(t, out) != sum {
				t.Error("the copy differs from the image")
			}
			if got, want := hostBytes(t, out), hostBytes(t, image); got > want+want/10 {
				t.Errorf("the copy takes %d bytes, and the image %d", got, want)
			}
			s.stop()
			inspect(t, s.disk)
			if log := s.log(); strings.Contains(log, "refused") || strings.Contains(log, "connection lost") {
				t.Error("well-behaved clients caused a warning")
			}
		})
	}
}
