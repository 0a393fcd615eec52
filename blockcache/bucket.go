package blockcache

import (
	"math/bits"
	"runtime"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/base/breakpoint"
	"github.com/thinbd/thinbd/internal/base/reserved"
)

// bucket is the head of a hash chain and, in its top bit, the lock that guards
// the chain's links. The lock is held for a few loads and stores at a time; a
// sync.Mutex would triple the size of the table.
type bucket struct{ word atomic.Uint32 }

const (
	bucketLocked = 1 << 31
	maxSpins     = 16
)

func (b *bucket) lock() {
	for spins := 0; ; spins++ {
		if head := b.head(); b.word.CompareAndSwap(head, head|bucketLocked) {
			return
		}
		if runtime.Gosched(); spins >= maxSpins {
			// The kernel has put the holder's thread aside, and needs the CPU for it.
			breakpoint.Reach(breakpoint.BeforeYield)
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		}
	}
}

func (b *bucket) unlock()           { b.word.Store(b.head()) }
func (b *bucket) head() uint32      { return b.word.Load() &^ bucketLocked }
func (b *bucket) setHead(id uint32) { b.word.Store(id | bucketLocked) }

// buckets is the array of a chained hash table.
type buckets struct {
	array reserved.Array[bucket]
	size  atomic.Uint32
	links links

	oldSize uint32 // the size before a rehash, or 0 if none is under way; guarded by the gate
	swept   uint32 // old buckets that the rehash has been through
}

// links is what a table's chains run through.
type links interface {
	node(id uint32) (key Key, next *atomic.Uint32)
}

// bucketOf hashes by the golden ratio, which spreads runs of block numbers evenly.
func bucketOf(key Key, size uint32) uint32 {
	i, _ := bits.Mul64(uint64(key)*golden, uint64(size))
	return uint32(i)
}

func (bs *buckets) index(key Key) uint32 { return bucketOf(key, bs.size.Load()) }

// lock locks the bucket of key, with any straggler under that key moved into it.
func (bs *buckets) lock(key Key) *bucket {
	bs.fetchStragglers(key)
	b := bs.array.At(bs.index(key))
	b.lock()
	return b
}

// lockBoth locks the buckets of two keys, which may be one and the same.
func (bs *buckets) lockBoth(x, y Key) (bx, by *bucket) {
	bs.fetchStragglers(x)
	bs.fetchStragglers(y)
	return bs.lockPair(bs.index(x), bs.index(y))
}

func (bs *buckets) lockPair(i, j uint32) (bi, bj *bucket) {
	bs.array.At(min(i, j)).lock()
	if i != j {
		bs.array.At(max(i, j)).lock()
	}
	return bs.array.At(i), bs.array.At(j)
}

func unlockBoth(bx, by *bucket) {
	bx.unlock()
	if by != bx {
		by.unlock()
	}
}
