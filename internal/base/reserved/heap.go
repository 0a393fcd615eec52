//go:build race

package reserved

import "github.com/thinbd/thinbd/internal/base/aligned"

// chunkLen is how many elements or buffers are allocated at a time.
const chunkLen = 256

func chunksFor(n int) int { return (n + chunkLen - 1) / chunkLen }

// Array is an array of T. The zero value is ready for Reserve.
type Array[T any] struct {
	chunks []*[chunkLen]T
}

// Reserve makes room for limit elements, none of them usable yet.
func (a *Array[T]) Reserve(limit int) error {
	a.chunks = make([]*[chunkLen]T, chunksFor(limit))
	return nil
}

// Grow makes the first n elements usable. n must not exceed the limit.
func (a *Array[T]) Grow(n int) error {
	for i := chunksFor(n) - 1; i >= 0 && a.chunks[i] == nil; i-- {
		a.chunks[i] = new([chunkLen]T)
	}
	return nil
}

// Shrink keeps the elements past the first n, because they may still be read.
func (a *Array[T]) Shrink(int) error { return nil }

// At returns element i.
func (a *Array[T]) At(i uint32) *T { return &a.chunks[i/chunkLen][i%chunkLen] }

// Close gives back the memory.
func (a *Array[T]) Close() error {
	a.chunks = nil
	return nil
}

// Buffers is an array of byte buffers of one size, which are aligned to
// aligned.To if that size is a multiple of it. The zero value is ready for Reserve.
type Buffers struct {
	chunks [][]byte
	size   int
}

// Reserve makes room for limit buffers of size bytes.
func (b *Buffers) Reserve(limit, size int) error {
	b.chunks, b.size = make([][]byte, chunksFor(limit)), size
	return nil
}

// Grow makes the first n buffers usable. n must not exceed the limit.
func (b *Buffers) Grow(n int) error {
	for i := chunksFor(n) - 1; i >= 0 && b.chunks[i] == nil; i-- {
		b.chunks[i] = aligned.Make(chunkLen * b.size)
	}
	return nil
}

// Shrink gives back the memory past the first n buffers, which must not be in use.
func (b *Buffers) Shrink(n int) error {
	for i := chunksFor(n); i < len(b.chunks) && b.chunks[i] != nil; i++ {
		b.chunks[i] = nil
	}
	return nil
}

// At returns buffer i.
func (b *Buffers) At(i uint32) []byte {
	start := int(i%chunkLen) * b.size
	return b.chunks[i/chunkLen][start : start+b.size : start+b.size]
}

// Close gives back the memory.
func (b *Buffers) Close() error {
	b.chunks = nil
	return nil
}
