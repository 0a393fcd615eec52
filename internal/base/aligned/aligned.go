// Package aligned provides buffers that O_DIRECT accepts.
package aligned

import (
	"bytes"
	"io"
	"sync"
	"unsafe"
)

const (
	// To is the alignment, in bytes, of addresses, offsets and lengths.
	To = 4096
	// ChunkSize is the length of a Chunk and of Zeros.
	ChunkSize = 256 << 10
)

// Make returns n zero bytes at an aligned address.
func Make(n int) []byte {
	b := make([]byte, n+To)
	skip := int(-address(b) % To)
	return b[skip : skip+n : skip+n]
}

// Is reports whether p may be read or written at off as it is.
func Is(p []byte, off int64) bool {
	return address(p)%To == 0 && len(p)%To == 0 && off%To == 0
}

func address(p []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(p))) }

// Chunk is a reusable aligned buffer.
type Chunk [ChunkSize]byte

var chunks = sync.Pool{New: func() any { return (*Chunk)(Make(ChunkSize)) }}

// GetChunk returns a Chunk with arbitrary content.
func GetChunk() *Chunk { return chunks.Get().(*Chunk) }

// Release hands the chunk back for reuse.
func (c *Chunk) Release() { chunks.Put(c) }

var zeros = Make(ChunkSize)

// Zeros returns min(n, ChunkSize) zero bytes, which must not be changed.
func Zeros(n int64) []byte { return zeros[:min(n, ChunkSize)] }

// IsZero reports whether p, which is at most ChunkSize long, is all zeros.
func IsZero(p []byte) bool { return bytes.Equal(p, zeros[:len(p)]) }

// WriteZeros writes length zero bytes at off.
func WriteZeros(w io.WriterAt, off, length int64) error {
	for end := off + length; off < end; off += ChunkSize {
		p := Zeros(end - off)
		if n, err := w.WriteAt(p, off); err != nil {
			return err
		} else if n < len(p) {
			return io.ErrShortWrite
		}
	}
	return nil
}
