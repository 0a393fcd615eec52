package blockcache

import (
	"runtime"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/thinbd/thinbd/internal/testing/race"
)

func TestReserveRefusesTheImpossible(t *testing.T) {
	f := newFixture(t, 64)
	for _, n := range []int{-1, 65} {
		expect(t, "tryReserve", f.tryReserve(n), false)
		expect(t, "Reserve fails", f.Reserve(n) != nil, true)
	}
}

func TestReserveIsFair(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 64)
		must(t, f.Reserve(10))
		large := start(func() error { return f.Reserve(64) })
		small := start(func() error { return f.Reserve(1) })
		expect(t, "tryReserve overtook", f.tryReserve(1), false)
		f.Unreserve(10)
		must(t, <-large)
		expect(t, "the later caller overtook", small.ended(), false)
		f.Unreserve(64)
		must(t, <-small)
		f.Unreserve(1)
	})
}

func TestReservationsPreventDeadlock(t *testing.T) {
	const workers, pins = 32, 16
	rounds := uint64(50)
	if race.Enabled {
		rounds = 10
	}
	f := newFixture(t, 64)
	var wg sync.WaitGroup
	for w := range Key(workers) {
		wg.Go(func() {
			for range rounds {
				if err := f.Reserve(pins); err != nil {
					t.Error(err)
					return
				}
				var held []Page
				for i := range Key(pins) {
					p, err := f.Get(w*pins+i, 0)
					if err != nil {
						t.Error(err)
						break
					}
					setValue(p, value(p)+1)
					held = append(held, p)
					runtime.Gosched()
				}
				for _, p := range held {
					p.Release()
				}
				f.Unreserve(pins)
			}
		})
	}
	wg.Wait()
	must(t, f.Flush())
	for key := range Key(workers * pins) {
		expect(t, "changes stored", f.store.value(key), rounds)
	}
}
