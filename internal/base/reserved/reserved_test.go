package reserved

import (
	"errors"
	"fmt"
	"os"
	"testing"
	"unsafe"

	"github.com/thinbd/thinbd/internal/base/aligned"
)

func TestArrayGrowsInPlace(t *testing.T) {
	var a Array[uint64]
	defer a.Close()
	if err := errors.Join(a.Reserve(10_000), a.Grow(3)); err != nil {
		t.Fatal(err)
	}
	before := a.At(2)
	*before = 7
	if err := a.Grow(10_000); err != nil {
		t.Fatal(err)
	}
	if a.At(2) != before || *before != 7 || *a.At(9_999) != 0 {
		t.Error("growing moved or changed an element")
	}
}

func residentBytes(t *testing.T) int {
	statm, err := os.ReadFile("/proc/self/statm")
	if err != nil {
		t.Fatal(err)
	}
	var size, resident int
	if _, err := fmt.Sscan(string(statm), &size, &resident); err != nil {
		t.Fatal(err)
	}
	return resident * os.Getpagesize()
}

func TestReservingTakesNoMemory(t *testing.T) {
	const size, limit = 4096, 32 << 30
	before := residentBytes(t)
	var b Buffers
	defer b.Close()
	if err := errors.Join(b.Reserve(limit/size, size), b.Grow(300)); err != nil {
		t.Fatal(err)
	}
	for i := range uint32(300) {
		buf := b.At(i)
		buf[size-1] = 1
		if cap(buf) != size || uintptr(unsafe.Pointer(&buf[0]))%aligned.To != 0 {
			t.Fatalf("buffer %d has capacity %d at %p", i, cap(buf), buf)
		}
	}
	if grown := residentBytes(t) - before; grown > 32<<20 {
		t.Errorf("resident memory grew by %d bytes", grown)
	}
}
