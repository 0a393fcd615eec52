package blockcache

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/thinbd/thinbd/internal/testing/race"
	"github.com/thinbd/thinbd/internal/testing/seed"
)

// model knows what each page holds, and uses the cache as a tree would: a
// key's lock covers changes and reads, but anyone may load any key at any time.
type model struct {
	fixture
	keys []modelKey
}

type modelKey struct {
	sync.Mutex // guards the rest, and the page's bytes
	exists     bool
	value      uint64
}

func TestStress(t *testing.T) {
	seed, rounds := seed.Pick(t), uint64(10)
	if race.Enabled {
		rounds = 3
	}
	for _, c := range []struct {
		pages    int
		resizing bool
	}{{10, false}, {64, false}, {300, false}, {10, true}, {64, true}, {300, true}} {
		pages := c.pages
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			m := model{newFixture(t, pages), make([]modelKey, 3*pages)}
			var calls atomic.Uint64
			flaky := func(Key) error {
				runtime.Gosched()
				if calls.Add(1)%50 == 0 {
					return errDisk
				}
				return nil
			}
			for round := range rounds {
				m.store.onRead, m.store.onWrite = flaky, flaky
				stop := func() {}
				if c.resizing {
					stop = m.resizeContinually(rand.New(rand.NewPCG(seed, ^round)))
				}
				m.run(seed, round)
				stop()
				must(t, m.check())
				m.store.onRead, m.store.onWrite = nil, nil
				must(t, m.Flush())
				for key := range m.keys {
					if k := &m.keys[key]; k.exists {
						expect(t, fmt.Sprint("stored page ", key), m.store.value(Key(key)), k.value)
					}
				}
			}
		})
	}
}

// resizeContinually gives up some targets halfway, and checks that no count falls.
func (m model) resizeContinually(r *rand.Rand) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		for ctx.Err() == nil {
			pages := minPages + r.IntN(2)*r.IntN(len(m.keys))
			for range 1 + r.IntN(20) {
				if _, err := m.ResizeStep(ctx, pages); err != nil && !errors.Is(err, errDisk) && ctx.Err() == nil {
					m.t.Error(err)
				}
				runtime.Gosched()
			}
		}
	})
	wg.Go(func() {
		for last := m.Stats(); ctx.Err() == nil; runtime.Gosched() {
			s := m.Stats()
			if s.Hits[0] < last.Hits[0] || s.Hits[1] < last.Hits[1] || s.WindowHits < last.WindowHits {
				m.t.Errorf("counts fell from %+v to %+v", last, s)
			}
			last = s
		}
	})
	return func() {
		cancel()
		wg.Wait()
		must(m.t, m.resize(m.Pages()))
	}
}

// flush checks that a change made before a Flush is stored after it.
func (m model) flush(key Key) error {
	k := &m.keys[key]
	if !k.TryLock() {
		return m.Flush()
	}
	defer k.Unlock()
	err := m.Flush()
	if err == nil && k.exists {
		expect(m.t, "flushed page", m.store.value(key), k.value)
	}
	return err
}

func (m model) run(seed, round uint64) {
	var wg sync.WaitGroup
	for worker := range uint64(12) {
		wg.Go(func() {
			r := rand.New(rand.NewPCG(seed, round<<8|worker))
			for range 1000 {
				if err := m.step(r); err != nil && !errors.Is(err, errDisk) {
					m.t.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
}

func (m model) step(r *rand.Rand) error {
	key := Key(r.IntN(1 + r.IntN(len(m.keys))))
	switch op := r.IntN(100); {
	case op < 1:
		return m.flush(key)
	case op < 5:
		return m.writeOldest()
	case op < 15:
		if p, ok := m.Lookup(key, 1); ok {
			p.Release()
		}
		return nil
	}
	if err := m.Reserve(1); err != nil {
		return err
	}
	defer m.Unreserve(1)
	k := &m.keys[key]
	if r.IntN(3) == 0 || !k.TryLock() {
		return m.getAndRelease(key)
	}
	defer k.Unlock()
	if k.exists {
		return m.use(r, key)
	}
	p, err := m.Create(key)
	if err == nil {
		k.exists, k.value = true, value(p)
		expect(m.t, "new page", k.value, 0)
		p.Release()
	}
	return err
}

// use checks a page that exists and is locked, and does something to it.
func (m model) use(r *rand.Rand, key Key) error {
	k := &m.keys[key]
	p, err := m.Get(key, 0)
	if err != nil {
		return err
	}
	defer p.Release()
	if got, ok := p.Key(); got != key || !ok || value(p) != k.value {
		return fmt.Errorf("page %d has key %d, %t and value %d, want %d", key, got, ok, value(p), k.value)
	}
	switch r.IntN(8) {
	case 0, 1, 2:
		k.value = r.Uint64()
		setValue(p, k.value)
	case 3:
		p.Discard()
		k.exists = false
	case 4:
		if err := p.WriteBack(); err != nil {
			return err
		}
		expect(m.t, "written page", m.store.value(key), k.value)
	case 5:
		newKey := Key(r.IntN(len(m.keys)))
		if to := &m.keys[newKey]; to.TryLock() {
			defer to.Unlock()
			p.Rekey(newKey)
			setValue(p, k.value)
			to.exists, to.value, k.exists = true, k.value, false
		}
	}
	return nil
}
