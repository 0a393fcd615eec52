package aio

import (
	"bytes"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"unsafe"
)

func TestTryRead(t *testing.T) {
	if unsafe.Sizeof(control{}) != 64 || unsafe.Sizeof(event{}) != 32 {
		t.Fatal("the structures are not as long as the kernel's")
	}
	const part = 1000
	var content []byte
	for i := range byte(MaxReads - 1) {
		content = append(content, bytes.Repeat([]byte{i + 1}, part)...)
	}
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	file, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()

	var readers sync.WaitGroup
	for range maxQueues {
		readers.Go(func() {
			// The first reaches past the end of the file, and the others go backwards.
			reads := []Read{{Into: make([]byte, part), Off: int64(len(content) - 1)}}
			for off := len(content) - part; off >= 0; off -= part {
				reads = append(reads, Read{Into: make([]byte, part), Off: int64(off)})
			}
			if !TryRead(int(file.Fd()), reads) || reads[0].Done {
				t.Errorf("it did not try, or a short read is done: %v", reads[0].Done)
			}
			for _, r := range reads[1:] {
				if !r.Done || !bytes.Equal(r.Into, content[r.Off:][:part]) {
					t.Errorf("the read at %d is done: %v, with %d", r.Off, r.Done, r.Into[0])
				}
			}
		})
	}
	readers.Wait()

	if reads := []Read{{Into: make([]byte, 1)}}; TryRead(-1, reads) || reads[0].Done {
		t.Error("a read of no file was tried")
	}
}
