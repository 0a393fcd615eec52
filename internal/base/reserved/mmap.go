//go:build !race

package reserved

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Array is an array of T. The zero value is ready for Reserve.
type Array[T any] struct {
	mapping []byte
	items   []T
	touched int // bytes that may hold memory
}

// Reserve sets aside address space for limit elements, none of them usable yet.
func (a *Array[T]) Reserve(limit int) error {
	size := limit * int(unsafe.Sizeof(a.items[0]))
	mapping, err := unix.Mmap(-1, 0, size, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return fmt.Errorf("reserve %d bytes of address space: %w", size, err)
	}
	a.mapping = mapping
	a.items = unsafe.Slice((*T)(unsafe.Pointer(&mapping[0])), limit)
	return nil
}

// Grow makes the first n elements usable. n must not exceed the limit.
func (a *Array[T]) Grow(n int) error {
	size := n * int(unsafe.Sizeof(a.items[0]))
	if err := unix.Mprotect(a.mapping[:size], unix.PROT_READ|unix.PROT_WRITE); err != nil {
		return fmt.Errorf("commit %d bytes of memory: %w", size, err)
	}
	a.touched = max(a.touched, size)
	return nil
}

// Shrink gives back the memory past the first n elements. The rest can still be
// read, and each either keeps its value or becomes zero.
func (a *Array[T]) Shrink(n int) error {
	page := unix.Getpagesize()
	keep := (n*int(unsafe.Sizeof(a.items[0])) + page - 1) / page * page
	if keep >= a.touched {
		return nil
	}
	if err := unix.Madvise(a.mapping[keep:a.touched], unix.MADV_DONTNEED); err != nil {
		return fmt.Errorf("give back %d bytes of memory: %w", a.touched-keep, err)
	}
	a.touched = keep
	return nil
}

// At returns element i.
func (a *Array[T]) At(i uint32) *T { return &a.items[i] }

// Close gives back the memory and the address space.
func (a *Array[T]) Close() error {
	mapping := a.mapping
	if mapping == nil {
		return nil
	}
	*a = Array[T]{}
	return unix.Munmap(mapping)
}

// Buffers is an array of byte buffers of one size, which are aligned to
// aligned.To if that size is a multiple of it. The zero value is ready for Reserve.
type Buffers struct {
	bytes Array[byte]
	size  int
}

// Reserve sets aside address space for limit buffers of size bytes.
func (b *Buffers) Reserve(limit, size int) error {
	b.size = size
	return b.bytes.Reserve(limit * size)
}

// Grow makes the first n buffers usable. n must not exceed the limit.
func (b *Buffers) Grow(n int) error { return b.bytes.Grow(n * b.size) }

// Shrink gives back the memory past the first n buffers, which must not be in use.
func (b *Buffers) Shrink(n int) error { return b.bytes.Shrink(n * b.size) }

// At returns buffer i.
func (b *Buffers) At(i uint32) []byte {
	start := int(i) * b.size
	return b.bytes.items[start : start+b.size : start+b.size]
}

// Close gives back the memory and the address space.
func (b *Buffers) Close() error { return b.bytes.Close() }
