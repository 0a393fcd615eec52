package test

import (
	"bytes"
	"fmt"
	"maps"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// blockModel holds the byte that fills each block at a known offset of a disk.
// Only what the server has acknowledged and flushed gets into it.
type blockModel map[int64]byte

// everyOther returns the offsets of n blocks that cannot share an extent.
func everyOther(from int64, n int) []int64 {
	offsets := make([]int64, n)
	for i := range offsets {
		offsets[i] = from + 2*blockSize*int64(i)
	}
	return offsets
}

var wroteLine = regexp.MustCompile(`wrote 4096/4096 bytes at offset (\d+)`)

// tryWrite gives blocks new content and flushes. It returns how many got
// ENOSPC; any other error ends the test.
func (m blockModel) tryWrite(s *server, offsets []int64) (refused int) {
	s.t.Helper()
	next := func(off int64) byte { return byte((int64(m[off])+off/blockSize%251)%255 + 1) }
	var commands []string
	for _, off := range offsets {
		commands = append(commands, fmt.Sprintf("write -P %d %d 4k", next(off), off))
	}
	r := tryQemuIO(s.t, s.uri, commands...)
	wrote := wroteLine.FindAllStringSubmatch(r.stdout, -1)
	refused = strings.Count(r.stdout, "write failed: No space left on device")
	if len(wrote)+refused != len(offsets) {
		s.t.Fatalf("of %d writes, %d succeeded and %d got ENOSPC:\n%.1000s%s", len(offsets), len(wrote), refused, r.stdout, r.stderr)
	}
	qemuIO(s.t, s.uri, "write -P 0 0 4k", "flush") // QEMU drops a flush that follows no write
	for _, match := range wrote {
		off, err := strconv.ParseInt(match[1], 10, 64)
		must(s.t, err)
		m[off] = next(off)
	}
	return refused
}

func (m blockModel) write(s *server, offsets []int64) {
	s.t.Helper()
	if refused := m.tryWrite(s, offsets); refused > 0 {
		s.t.Fatalf("%d of %d writes got ENOSPC", refused, len(offsets))
	}
}

func (m blockModel) trim(s *server, offsets []int64) {
	s.t.Helper()
	var commands []string
	for _, off := range offsets {
		commands = append(commands, fmt.Sprintf("discard %d 4k", off))
		m[off] = 0
	}
	qemuIO(s.t, s.uri, append(commands, "flush")...)
}

func (m blockModel) trimRange(s *server, off, length int64) {
	s.t.Helper()
	qemuIO(s.t, s.uri, fmt.Sprintf("discard %d %d", off, length), "flush")
	maps.DeleteFunc(m, func(at int64, _ byte) bool { return at >= off && at < off+length })
}

// verify demands that the disk of this size holds the model and nothing else.
func (m blockModel) verify(s *server, size int64) {
	s.t.Helper()
	m.compare(s.t, []byte(run(s.t, "nbdcopy", s.uri, "-")), size)
}

func (m blockModel) compare(t *testing.T, disk []byte, size int64) {
	t.Helper()
	if int64(len(disk)) != size {
		t.Fatalf("the disk has %d bytes, want %d", len(disk), size)
	}
	for off := int64(0); off < size; off += blockSize {
		if int64(bytes.Count(disk[off:off+blockSize], []byte{m[off]})) != blockSize {
			t.Fatalf("the block at offset %d should be all %d, and starts with %d", off, m[off], disk[off])
		}
	}
}
