package image

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/thinbd/thinbd/internal/attach/dial"
	"github.com/thinbd/thinbd/internal/stream"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// streamOf returns the stream of a raw image with these contents.
func streamOf(t *testing.T, contents []byte) []byte {
	t.Helper()
	path := filepath.Join(t.TempDir(), "in")
	must(t, os.WriteFile(path, contents, 0o600))
	source, err := Open(t.Context(), path, OpenOptions{})
	must(t, err)
	defer source.Close()
	var out bytes.Buffer
	var passed int64
	must(t, source.Stream(t.Context(), &out, func(n int64) { passed += n }))
	if passed != int64(len(contents)) {
		t.Errorf("progress ended at %d of %d bytes", passed, len(contents))
	}
	return out.Bytes()
}

func export(ctx context.Context, t *testing.T, data []byte, path string, advance func(int64)) error {
	t.Helper()
	in, err := stream.NewReader(bytes.NewReader(data))
	must(t, err)
	_, err = Export(ctx, in, path, ExportOptions{Overwrite: true}, advance)
	return err
}

func TestRawImagesKeepTheirSizeAndLoseTheirZeros(t *testing.T) {
	for _, size := range []int{1, 4095, 4096, 4097, pieceSize, 10*pieceSize + 513} {
		contents := make([]byte, size)
		contents[0], contents[size/2], contents[size-1] = 1, 2, 3
		data, path := streamOf(t, contents), filepath.Join(t.TempDir(), "out")
		if len(data) > 4*blockSize {
			t.Errorf("%d bytes: three blocks make a stream of %d bytes", size, len(data))
		}
		must(t, export(t.Context(), t, data, path, func(int64) {}))
		got, err := os.ReadFile(path)
		must(t, err)
		if want := slices.Concat(contents, make([]byte, max(blockSize-size, 0))); !bytes.Equal(got, want) {
			t.Errorf("%d bytes came back as %d different ones", size, len(got))
		}
	}
}

func TestUnfinishedExportKeepsTheOldFile(t *testing.T) {
	data, dir := streamOf(t, bytes.Repeat([]byte{1}, 3*pieceSize)), t.TempDir()
	path := filepath.Join(dir, "out")
	must(t, os.WriteFile(path, []byte("old"), 0o600))
	if err := export(t.Context(), t, data[:len(data)-1], path, func(int64) {}); !errors.Is(err, stream.ErrBad) {
		t.Errorf("a stream that is cut short: %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if err := export(ctx, t, data, path, func(int64) { cancel() }); !errors.Is(err, context.Canceled) {
		t.Errorf("an interrupted export: %v", err)
	}
	got, _ := os.ReadFile(path)
	if left, _ := os.ReadDir(dir); string(got) != "old" || len(left) != 1 {
		t.Errorf("the file has %.10q, and its folder %v", got, left)
	}
}

func TestGuessTakesOnlyPlainDisksForRaw(t *testing.T) {
	zeros := strings.Repeat("\x00", blockSize)
	for contents, want := range map[string]Format{
		"QFI":                           Raw,
		zeros + qcowMagic:               Raw,
		qcowMagic:                       QCOW2,
		"# Disk DescriptorFile\n":       VMDK,
		"# any\r\n \r\nversion=1\r\n":   VMDK,
		zeros + vhdMagic + zeros[:504]:  VHD,
		"\x1f\x8b\x08":                  "",
		"BZh91AY&SY":                    "",
		"rbd diff v1\n":                 "",
		zeros + volumeMagic + "damaged": "",
	} {
		got, err := formatByContent(strings.NewReader(contents), int64(len(contents)))
		if got != want || errors.Is(err, ErrNotRaw) != (want == "") {
			t.Errorf("%q: %q, %v; want %q", strings.Trim(contents, "\x00"), got, err, want)
		}
	}
}

// Whatever a header says, only one that is refused for a reference may be let through by follow.
func FuzzHeaders(f *testing.F) {
	for _, magic := range []string{qcowMagic, qcowMagic + "\x00\x00\x00\x03" + strings.Repeat("\x00", 12), vmdkMagic, "QED\x00", vhdMagic} {
		f.Add([]byte(magic))
		f.Add([]byte(magic + strings.Repeat("\xff", 600)))
	}
	f.Fuzz(func(t *testing.T, contents []byte) {
		for _, format := range []Format{QCOW2, QED, VMDK, VHD} {
			strict := checkReferences(bytes.NewReader(contents), int64(len(contents)), format, false)
			lenient := checkReferences(bytes.NewReader(contents), int64(len(contents)), format, true)
			if (lenient == nil) != (strict == nil || errors.Is(strict, ErrReference)) {
				t.Errorf("%s: %v, and with follow %v", format, strict, lenient)
			}
		}
	})
}

func TestReadChecksEachReply(t *testing.T) {
	const off, length = 100, 4
	chunk := func(flags, kind uint16, body []byte) []byte {
		head := be.AppendUint16(be.AppendUint16(be.AppendUint32(nil, magicStructured), flags), kind)
		return append(be.AppendUint32(be.AppendUint64(head, 1), uint32(len(body))), body...)
	}
	data := func(flags uint16, at uint64, text string) []byte {
		return chunk(flags, chunkData, append(be.AppendUint64(nil, at), text...))
	}
	hole := chunk(chunkDone, chunkHole, be.AppendUint32(be.AppendUint64(nil, off), 2))
	for name, c := range map[string]struct {
		reply []byte
		want  string // the data, or a part of the error
	}{
		"out of order": {append(data(0, off+2, "cd"), hole...), "\x00\x00cd"},
		"incomplete":   {hole, errProtocol.Error()},
		"too early":    {data(chunkDone, off-1, "abcd"), errProtocol.Error()},
		"too long":     {data(chunkDone, off, "abcde"), errProtocol.Error()},
		"block status": {chunk(chunkDone, chunkStatus, make([]byte, 12)), errProtocol.Error()},
		"an error":     {chunk(chunkDone, chunkError|1, []byte("\x00\x00\x00\x05\xff\xffbad")), `input/output error, "bad"`},
		"cut short":    {hole[:20], "connection to the server was lost"},
	} {
		near, far := net.Pipe()
		go func() {
			defer far.Close()
			if _, err := io.ReadFull(far, make([]byte, 28)); err == nil {
				_, _ = far.Write(c.reply) // the client may hang up half way
			}
		}()
		client, got := newClient(t.Context(), &dial.Conn{Conn: near}), []byte("????")
		if err := client.do(&request{cmd: cmdRead, off: off, length: length, payload: got}); err != nil {
			got = []byte(err.Error())
		}
		if !strings.Contains(string(got), c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
		must(t, client.Close())
	}
}
