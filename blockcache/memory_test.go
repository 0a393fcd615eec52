//go:build !race

package blockcache

import (
	"os"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// residentIn returns how many bytes are in memory of the n elements from first.
func residentIn[T any](t *testing.T, first *T, n int) int {
	size, pageSize := n*int(unsafe.Sizeof(*first)), os.Getpagesize()
	pages := make([]byte, (size+pageSize-1)/pageSize)
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(first)), uintptr(size), uintptr(unsafe.Pointer(&pages[0])))
	if errno != 0 {
		t.Fatal(errno)
	}
	resident := 0
	for _, page := range pages {
		resident += int(page&1) * pageSize
	}
	return resident
}

// resident measures the whole of the address space that the cache has reserved.
func (f fixture) resident() (pages, bookkeeping int) {
	t, p, n := f.t, &f.policy, f.limit
	return residentIn(t, &f.pages.At(0)[0], n*f.pages.pageSize),
		residentIn(t, f.frames.At(0), fromOne(n)) +
			residentIn(t, p.entries.At(0), fromOne(n)) +
			residentIn(t, p.buckets.array.At(0), bucketsFor(n)) +
			residentIn(t, p.small.slots.At(0), smallSize(n)) +
			residentIn(t, p.main.slots.At(0), mainSize(n)) +
			residentIn(t, p.ghost.slots.At(0), fromOne(ghostSize(n))) +
			residentIn(t, p.ghost.buckets.array.At(0), ghostSize(n))
}

func TestMemoryFollowsSize(t *testing.T) {
	const pageSize, reservedPages = 4096, 16 << 30 / 4096
	f := fixture{Cache: open(t, Options{PageSize: pageSize, Pages: 64, MaxPages: reservedPages, Store: nullStore{}}), t: t}
	rounding := 7 * os.Getpagesize() // Each array ends inside a page of memory.
	expectFull := func(size int) {
		pages, bookkeeping := f.resident()
		t.Logf("%d pages: %d bytes resident, and %d of bookkeeping (%.2f%%)", size, pages, bookkeeping, 100*float64(bookkeeping)/float64(size*pageSize))
		expect(t, "resident page bytes", pages, size*pageSize)
		if limit := max(size*pageSize/40, size*84+rounding); bookkeeping > limit {
			t.Errorf("want at most %d bytes of bookkeeping", limit)
		}
	}
	const largest = 32768
	must(t, f.resize(largest))
	pages, _ := f.resident()
	expect(t, "resident page bytes before any use", pages, 0)
	for key := range Key(2 * largest) {
		p := f.get(key)
		p.Lock()
		p.Bytes()[0] = 1
		p.Unlock()
		must(t, p.WriteBack())
		p.Release()
	}
	for _, size := range []int{largest, largest / 2, 64} {
		must(t, f.resize(size))
		expectFull(size)
	}
}

func TestStaleReadersDoNotFault(t *testing.T) {
	f := newFixture(t, 10_000)
	f.touch(0, 10_000)
	bucket := f.policy.buckets.array.At(f.policy.buckets.size.Load() - 1)
	must(t, f.resize(minPages))
	expect(t, "dropped bucket", bucket.head(), none)
	for id := entryID(minPages + 1); id <= 10_000; id++ {
		pinned := f.policy.entries.At(id).pin()
		f.policy.mainFree.add(id)
		expect(t, "dropped entry was pinned", pinned || f.dirty.pin(id), false)
	}
}
