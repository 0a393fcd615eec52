package volume

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

func TestFirstWritesThatArriveTogetherTakeOneCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, simdisk.Options{}, terabyte)
		r.put(filled(9, blockSize), 0)
		var calls []int64
		r.handle.SetHook(func(c simdisk.Call) error {
			if c.Op == simdisk.Write {
				calls = append(calls, c.Length/blockSize)
			}
			return nil
		})
		// Three first writes, among an overwrite, zeros, and two that cannot be made at once.
		data := [][]byte{filled(1, blockSize), filled(2, blockSize), filled(3, 2*blockSize), filled(0, blockSize), filled(5, blockSize), filled(6, 512), filled(7, blockSize)}
		offsets := []int64{1 << 30, 0, 2 << 30, 3 << 30, 4 << 30, 5 << 30, 1 << 30}
		done := make([]bool, len(data))
		r.byDefault.Load().TryWriteEach(data, offsets, done)
		r.handle.SetHook(nil)
		if !slices.Equal(calls, []int64{1, 4}) || !slices.Equal(done, []bool{true, true, true, true, true, false, false}) {
			t.Fatalf("calls of %v blocks made the writes %v", calls, done)
		}
		for i := range 5 {
			r.expect(data[i], offsets[i])
		}
	})
}

func TestDirectWritesJoinTheirNeighbours(t *testing.T) {
	const refused = 21
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var calls [][2]int64
		var written [1 << 12]atomic.Int32
		released := make(chan struct{})
		j := newJoiner(func(p []byte, off int64) error {
			first, n := off/blockSize, int64(len(p)/blockSize)
			mu.Lock()
			calls = append(calls, [2]int64{first, n})
			mu.Unlock()
			if first == 0 {
				<-released
			}
			if first <= refused && refused < first+n {
				return syscall.ENOSPC
			}
			for i := range n {
				written[first+i].Store(int32(p[i*blockSize]))
			}
			return nil
		})
		var writers sync.WaitGroup
		for _, block := range []int64{0, 3, 1, 2, 10, 20, refused, 4001} {
			writers.Go(func() {
				err := j.join(filled(byte(block+1), blockSize), block*blockSize)
				if got := written[block].Load(); errors.Is(err, syscall.ENOSPC) != (block == refused) || err == nil && got != int32(byte(block+1)) {
					t.Errorf("block %d holds %d, after the error %v", block, got, err)
				}
			})
			synctest.Wait()
		}
		if want := [][2]int64{{0, 1}, {4001, 1}}; !slices.Equal(calls, want) {
			t.Errorf("during the first write, the calls are %v, want %v", calls, want)
		}
		close(released)
		writers.Wait()
		slices.SortFunc(calls, func(a, b [2]int64) int { return slices.Compare(a[:], b[:]) })
		if want := [][2]int64{{0, 1}, {1, 3}, {10, 1}, {20, 1}, {20, 2}, {refused, 1}, {4001, 1}}; !slices.Equal(calls, want) {
			t.Errorf("the calls are %v, want %v", calls, want)
		}
	})
}

// A real file takes the runs of a read in one call, which a simulated disk cannot.
func TestARangeWrittenAtRandomReadsInOrder(t *testing.T) {
	const blocks = 1000
	path := filepath.Join(t.TempDir(), "disk.img")
	must(t, Create(path, CreateOptions{Size: blocks * blockSize}))
	v, err := Open(path, smallCache())
	must(t, err)
	defer func() { must(t, v.Close()) }()
	want := make([]byte, blocks*blockSize)
	for _, block := range rand.New(rand.NewPCG(seed.Pick(t), 0)).Perm(blocks)[:blocks*9/10] {
		p := content(block*sectorsPerBlock, sectorsPerBlock, 1)
		copy(want[block*blockSize:], p)
		_, err := v.WriteAt(p, int64(block)*blockSize)
		must(t, err)
	}
	expect(t, v, want[100:len(want)-100], 100)
	if got := make([]byte, 20*blockSize); !v.TryReadAt(got, blockSize) || !slices.Equal(got, want[blockSize:][:len(got)]) {
		t.Error("a short read of cached data is declined or wrong")
	}
	readEach := func() (n int) {
		into, offsets, done := make([][]byte, 100), make([]int64, 100), make([]bool, 100)
		for i := range into { // some are empty, and some span blocks
			into[i], offsets[i] = filled(0xee, i%5*1500), int64(i*9*blockSize+i%3*100)
		}
		v.byDefault.Load().TryReadEach(into, offsets, done)
		for i, p := range into {
			if done[i] {
				n++
			}
			if done[i] && !slices.Equal(p, want[offsets[i]:][:len(p)]) {
				t.Errorf("read %d of a group is wrong", i)
			}
		}
		return n
	}
	if n := readEach(); n != 100 {
		t.Errorf("only %d reads of cached data were made", n)
	}
	must(t, v.Sync())
	file, err := os.Open(path)
	must(t, err)
	must(t, errors.Join(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED), file.Close()))
	readEach()
	expect(t, v, want, 0)
}
