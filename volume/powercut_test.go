package volume

import (
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

var cutsFlag = flag.Int("cuts", defaultCuts, "how many power cuts each test of power cuts simulates under load")

// cutsPerEpisode is how many cuts in a row one volume lives through.
const cutsPerEpisode = 20

// tinyDataCache is the fewest pages that a cache can have.
const tinyDataCache = 10

type weighted struct {
	scenario
	weight int
}

// powerCutScenarios are drawn in proportion to their weights.
var powerCutScenarios = []weighted{
	{scenario{name: "one leaf", blocks: 128, cachePages: 10}, 30},
	{scenario{name: "block device", blocks: 512, disk: simdisk.Options{Size: 3 << 20}, cachePages: 10}, 25},
	{scenario{name: "at capacity", blocks: 1024, capacity: 2600 << 10, cachePages: 10}, 15},
	{scenario{name: "full host", blocks: 1024, quota: 64 << 10, cachePages: 10}, 15},
	{scenario{name: "map beyond the cache", blocks: 6000, cachePages: 10}, 14},
	{scenario{name: "full leaves", blocks: 8000, cachePages: 10, fullLeaves: true}, 5},
	{scenario{name: "map beyond the smallest real cache", blocks: 30000, cachePages: MinCacheSize / blockSize}, 1},
}

// The seed fixes the requests, the points of the cuts and what they keep. It
// cannot fix how the goroutines interleave.
func TestPowerCuts(t *testing.T) { cutPower(t, powerCutScenarios) }

func TestPowerCutsAmongDisks(t *testing.T) {
	cutPower(t, []weighted{
		{scenario{name: "one leaf", blocks: 128, cachePages: 10, manyDisks: true}, 35},
		{scenario{name: "block device", blocks: 512, disk: simdisk.Options{Size: 4 << 20}, cachePages: 10, manyDisks: true}, 25},
		{scenario{name: "at capacity", blocks: 1024, capacity: 2900 << 10, cachePages: 10, manyDisks: true}, 15},
		{scenario{name: "full host", blocks: 1024, quota: 256 << 10, cachePages: 10, manyDisks: true}, 15},
		{scenario{name: "map beyond the cache", blocks: 4000, cachePages: 10, manyDisks: true}, 10},
	})
}

// shortened returns how much of a long test to run.
func shortened(n int) int {
	if testing.Short() {
		return n/5 + 1
	}
	return n
}

func cutPower(t *testing.T, scenarios []weighted) {
	base := seed.Pick(t)
	var deck []func() world
	for _, s := range scenarios {
		build := sync.OnceValue(func() world { return s.build(t) })
		for range s.weight {
			deck = append(deck, build)
		}
	}
	var total tally
	for episode := 0; total.underLoad < shortened(*cutsFlag); episode++ {
		// The stride visits every card before any comes again.
		e := powerCuts{deck[episode*37%len(deck)]().clone(), rand.New(rand.NewPCG(base, uint64(episode))), &total}
		if episode%3 == 1 {
			e.name, e.dataPages = e.name+", with a data cache", tinyDataCache
		}
		if episode%7 == 3 {
			e.name, e.direct = e.name+", with direct I/O", true
		}
		if err := e.run(); err != nil {
			t.Fatalf("cut %d, in episode %d (%s): %v", total.underLoad, episode, e.name, err)
		}
	}
	t.Logf("%+v", total)
}

// tally counts what a run has been through.
type tally struct{ underLoad, inRecovery, kills, superblocksLost int }

// powerCuts is one episode.
type powerCuts struct {
	world
	rand  *rand.Rand
	tally *tally
}

func (e powerCuts) run() error {
	for target := e.tally.underLoad + cutsPerEpisode; ; {
		var armed atomic.Pointer[fuse]
		v, err := e.recoverAndVerify(func(c simdisk.Call) error { return armed.Load().burn(c) })
		if err != nil {
			return err
		}
		if e.tally.underLoad == target {
			if err := v.Close(); err != nil {
				return err
			}
			v, err = e.recoverAndVerify(nil)
			if err != nil {
				return fmt.Errorf("after a clean close: %w", err)
			}
			return v.Close()
		}

		armed.Store(e.newFuse(e.loadCalls()))
		if err := e.load(v, armed.Load()); err != nil {
			return err
		}
		e.crash(&e.tally.underLoad)

		for e.rand.IntN(5) < 3 {
			f := e.newFuse(20)
			v, err := e.open(f.burn, false)
			if err != nil && !f.blown.Load() {
				return fmt.Errorf("recovery: %w", err)
			}
			if e.sim.Kill(); err == nil {
				_ = v.Close() // it frees the memory, and can write nothing
			}
			e.crash(&e.tally.inRecovery)
		}
		if e.rand.IntN(8) == 0 {
			v, err := e.open(nil, true)
			if err == nil {
				err = errors.Join(e.verifyVolume(v, false), v.Close())
			}
			if err != nil {
				return fmt.Errorf("read-only: %w", err)
			}
		}
	}
}

// loadCalls is about how long a load lasts at most.
func (e powerCuts) loadCalls() int {
	if e.manyDisks {
		return 400
	}
	return 150
}

// load runs clients until the fuse blows, and then frees the volume.
func (e powerCuts) load(v *Volume, f *fuse) error {
	errs := make([]error, 1+e.rand.IntN(6))
	requests := never
	if e.rand.IntN(10) == 0 {
		requests = 5 // so that the cut falls in Close, or after it
	}
	clients := slices.Repeat([]func(*Volume, *rand.Rand) error{e.request}, len(errs))
	if e.manyDisks {
		if err := e.family.certain.attach(v); err != nil {
			return err
		}
		defer e.family.detachAll()
		clients, errs = append(clients, e.administer), append(errs, nil)
	}
	var wg sync.WaitGroup
	for i, client := range clients {
		r := rand.New(rand.NewPCG(e.rand.Uint64(), 0))
		wg.Go(func() {
			for n := requests; n > 0 && !f.blown.Load(); n-- {
				err := client(v, r)
				if errors.Is(err, errWrong) || err != nil && !f.blown.Load() && !e.excuses(err) {
					errs[i] = err
					f.blown.Store(true)
				}
			}
		})
	}
	wg.Wait()
	if err := e.flush(v.Close); err != nil && !f.blown.Load() {
		return fmt.Errorf("close: %w", err)
	}
	return errors.Join(errs...)
}

// crash cuts the power, or now and then only kills the process, which leaves
// its unsynced writes for the next open to save, or for a later cut to lose.
func (e powerCuts) crash(cuts *int) {
	if e.rand.IntN(3) == 0 {
		e.sim.Kill()
		e.machine.kill(e.rand)
		e.tally.kills++
		return
	}
	e.cutPower(e.rand)
	*cuts++

	// Losing one superblock copy must lose nothing, at any instant.
	sound := true
	var gens [2]store.Generation
	for at := range store.PBN(2) {
		e.sim.Edit(at, func(b []byte) {
			sound, gens[at] = sound && binary.LittleEndian.Uint32(b[store.BodyEnd:]) == checksum(b), store.BlockGeneration(b)
		})
	}
	if sound && e.rand.IntN(2) == 0 {
		lose := store.PBN(e.rand.IntN(2))
		if gens[1-lose] > gens[lose] {
			lose = 1 - lose // the newer is the greater loss
		}
		e.sim.Edit(lose, func(b []byte) { clear(b) })
		e.tally.superblocksLost++
	}
}

func checksum(block []byte) uint32 {
	return crc32.Checksum(block[:store.BodyEnd], crc32.MakeTable(crc32.Castagnoli))
}

// fuse ends the process at a chosen call to the device.
type fuse struct {
	mu    sync.Mutex
	waits []func(simdisk.Call) bool // for a call that matches each in turn; guarded by mu
	blown atomic.Bool
}

// newFuse picks a point within about that many calls. The instants around syncs
// and superblocks are few and are what matters, so it often aims at them.
func (e powerCuts) newFuse(calls int) *fuse {
	f := new(fuse)
	wait := func(upTo int, match func(simdisk.Call) bool) {
		for range 1 + e.rand.IntN(upTo) {
			f.waits = append(f.waits, match)
		}
	}
	anyCall := func(simdisk.Call) bool { return true }
	isSync := func(c simdisk.Call) bool { return c.Op == simdisk.Sync }
	isSuperblock := func(c simdisk.Call) bool { return c.Op == simdisk.Write && c.Off < 2*blockSize }
	if e.manyDisks && e.rand.IntN(2) == 0 {
		wait(8, isSuperblock) // or few cuts would come after a change has been committed
	}
	switch e.rand.IntN(6) {
	case 0, 1:
		wait(calls, anyCall)
	case 2:
		wait(calls/5, isSync)
	case 3:
		wait(2, isSuperblock)
		wait(3, anyCall)
	default:
		wait(2, isSuperblock)
		wait(2, isSync)
	}
	return f
}

// burn is a hook. A nil fuse lets everything through.
func (f *fuse) burn(c simdisk.Call) error {
	if f == nil {
		return nil
	}
	runtime.Gosched() // as a real call would let others run
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.waits) > 0 && f.waits[0](c) {
		f.waits = f.waits[1:]
	}
	if len(f.waits) == 0 || f.blown.Load() {
		f.blown.Store(true)
		return simdisk.ErrGone
	}
	return nil
}
