package backing

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/internal/testing/seed"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestDirectIOTakesAnyAlignment(t *testing.T) {
	r := seed.Rand(t)
	want := make([]byte, 3*aligned.ChunkSize)
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, want, 0o600))
	f, err := OpenFile(path, FileOptions{Direct: true})
	must(t, err)
	defer f.Close()
	for i := range 200 {
		off := r.IntN(len(want))
		if i%3 == 0 {
			off -= off % BlockSize
		}
		n := min(1+r.IntN(1<<r.IntN(20)), len(want)-off)
		data := bytes.Repeat([]byte{byte(i + 1)}, n)
		copy(want[off:], data)
		_, err := f.WriteAt(data, int64(off))
		must(t, err)

		from := max(off-5000, 0)
		got := make([]byte, min(off+n+5000, len(want))-from)
		_, err = f.ReadAt(got, int64(from))
		must(t, err)
		if !bytes.Equal(got, want[from:from+len(got)]) {
			t.Fatalf("wrong content around %d bytes at %d", n, off)
		}
	}
}

func TestLongWritesAreCutBetweenBlocks(t *testing.T) {
	for _, off := range []int64{0, 100, 512, BlockSize - 1, folioSize + 7} {
		if n := bufferedCut(off, 1<<20); n < 1 || n > folioSize || (off+int64(n))%BlockSize != 0 {
			t.Errorf("a write at %d is cut after %d bytes", off, n)
		}
	}
}
