package blockcache

import (
	"errors"
	"runtime"
	"testing"
	"testing/synctest"
	"time"
)

// holdWrites makes each write announce itself and then wait for its result.
func (f fixture) holdWrites() (began chan Key, result chan error) {
	began, result = make(chan Key, 16), make(chan error)
	f.store.onWrite = func(key Key) error {
		began <- key
		return <-result
	}
	return began, result
}

func TestChangeDuringWriteStaysDirty(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 10)
		_, result := f.holdWrites()
		p := f.get(1)
		defer p.Release()
		setValue(p, 1)
		write := start(p.WriteBack)
		expect(t, "dirty during the write", p.Dirty(), true)
		setValue(p, 2)
		close(result)
		must(t, <-write)
		expect(t, "stored", f.store.value(1), 1)
		expect(t, "dirty after the write", p.Dirty(), true)
		must(t, p.WriteBack())
		expect(t, "stored", f.store.value(1), 2)
		expect(t, "dirty after the second write", p.Dirty(), false)
		expect(t, "cached", value(p), 2)
	})
}

func TestFlushWaitsForWriteInFlight(t *testing.T) {
	for name, meanwhile := range map[string]func(Page){
		"kept":      func(Page) {},
		"discarded": Page.Discard,
		"rekeyed":   func(p Page) { p.Rekey(2) },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, 10)
			began, result := f.holdWrites()
			p := f.get(1)
			setValue(p, 7)
			write := make(task)
			go func() { write <- f.writeOldest() }()
			<-began
			meanwhile(p)

			flush := make(task)
			go func() { flush <- f.Flush() }()
			for p.entry.state.Load()&pinMask < 3 { // Ours, the writer's and Flush's.
				select {
				case err := <-flush:
					t.Fatalf("Flush returned %v during the write", err)
				default:
					runtime.Gosched()
				}
			}
			p.Release()
			close(result)
			must(t, <-flush)
			expect(t, "stored", f.store.value(1), 7)
			expect(t, "Dirty", f.Stats().Dirty, 0)
			must(t, <-write)
		})
	}
}

func TestFlushEndsDespiteNewChanges(t *testing.T) {
	f := newFixture(t, 10)
	f.set(1, 1)
	f.store.onWrite = func(key Key) error {
		f.set(key, 2)
		f.set(key+1, 2)
		return nil
	}
	must(t, f.Flush())
	expect(t, "writes", f.store.writes, 1)
	expect(t, "Dirty", f.Stats().Dirty, 2)
}

func TestFlushKeepsItsDepthInFlight(t *testing.T) {
	for depth, want := range map[int]int{0: 1, 1: 1, 4: 4, 50: 10} {
		synctest.Test(t, func(t *testing.T) {
			store := &memStore{values: map[Key]uint64{}}
			f := fixture{open(t, Options{PageSize: testPageSize, Pages: 10, Store: store, FlushDepth: depth}), t, store}
			began, result := f.holdWrites()
			for key := range Key(10) {
				f.set(key, 7)
			}
			flush := start(f.Flush)
			for ended := range 10 {
				expect(t, "writes begun", len(began), min(ended+want, 10))
				expect(t, "Flush ended", flush.ended(), false)
				if ended == 2 {
					result <- errDisk
				} else {
					result <- nil
				}
				synctest.Wait()
			}
			expect(t, "Flush fails", errors.Is(<-flush, errDisk), true)
			expect(t, "writes", store.writes, 9)
			expect(t, "Dirty", f.Stats().Dirty, 1)
		})
	}
}

func TestBadBlockHoldsUpNoOther(t *testing.T) {
	f := newFixture(t, 10)
	f.store.onWrite = func(key Key) error {
		if key == 1 {
			return errDisk
		}
		return nil
	}
	f.set(1, 1)
	f.set(2, 2)
	expect(t, "first write fails", errors.Is(f.writeOldest(), errDisk), true)
	must(t, f.writeOldest())
	f.set(3, 3)
	expect(t, "Flush fails", errors.Is(f.Flush(), errDisk), true)
	expect(t, "writes", f.store.writes, 2)
	expect(t, "Dirty", f.Stats().Dirty, 1)
}

func TestWritesOfOneKeyStayInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 10)
		began, result := f.holdWrites()
		f.set(1, 1)
		older := start(f.writeOldest)
		p, err := f.Create(1)
		must(t, err)
		defer p.Release()
		setValue(p, 2)
		newer := start(p.WriteBack)
		expect(t, "writes in flight", len(began), 1)
		close(result)
		must(t, errors.Join(<-older, <-newer))
		expect(t, "stored", f.store.value(1), 2)
	})
}

func TestDiscardDropsChanges(t *testing.T) {
	f := newFixture(t, 10)
	p, other := f.get(1), f.get(1)
	setValue(p, 1)
	p.Discard()
	p.Release()
	f.touch(fresh, 50)
	expect(t, "value through the other pin", value(other), 1)
	other.Release()
	must(t, f.Flush())
	expect(t, "writes", f.store.writes, 0)
}

func TestWritesAreCountedByCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 10)
		for key := range Key(10) {
			f.set(key, 1)
			time.Sleep(time.Second)
		}
		expect(t, "OldestDirty", f.Stats().OldestDirty, 10*time.Second)
		f.touch(fresh, 1)
		must(t, errors.Join(f.writeOldest(), f.writeOldest(), f.Flush(), f.writeOldest()))
		s := f.Stats()
		expect(t, "EvictionWrites", s.EvictionWrites, 1)
		expect(t, "FlushWrites", s.FlushWrites, 7)
		expect(t, "WriteBacks", s.WriteBacks, 10)
		expect(t, "OldestDirty", s.OldestDirty, 0)
	})
}

func TestAllDirtyCacheSleepsUntilAWriteEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 10)
		for key := range Key(10) {
			f.set(key, 1)
		}
		_, result := f.holdWrites()
		var gets []task
		for key := range Key(20) { // start would never return from a caller that spins.
			gets = append(gets, start(func() error { return f.getAndRelease(fresh + key) }))
			expect(t, "Get ended", gets[key].ended(), false)
		}
		close(result)
		for _, get := range gets {
			must(t, <-get)
		}
	})
}
