//go:build race

package blockcache

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/thinbd/thinbd/internal/base/breakpoint"
)

// stopAt starts a call and holds it at a breakpoint. finish lets it go on and
// waits for its end.
func (f fixture) stopAt(name breakpoint.Name, call func() error) (finish func()) {
	trap := breakpoint.Set(name)
	ended := make(task, 1)
	go func() { ended <- call() }()
	trap.Wait()
	return func() {
		trap.Resume()
		must(f.t, <-ended)
	}
}

// forced runs a test on a full cache in which each page holds its key plus one.
func forced(t *testing.T, test func(fixture)) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 100)
		for key := range Key(2 * fresh) {
			f.store.values[key] = uint64(key) + 1
		}
		f.touch(0, 100)
		test(f)
	})
}

// reading returns a call that checks the content of a page.
func (f fixture) reading(key Key, want uint64) func() error {
	return func() error {
		p, err := f.Get(key, 0)
		if err == nil {
			expect(f.t, "value", value(p), want)
			p.Release()
		}
		return err
	}
}

func (f fixture) resizingTo(pages int) func() error { return func() error { return f.resize(pages) } }

// stragglers returns the cached keys that are not in their new buckets.
func (f fixture) stragglers() (keys []Key) {
	for id := entryID(1); id <= entryID(f.Pages()); id++ {
		if found, _ := f.policy.probe(f.keyAt(id)); found == none {
			keys = append(keys, f.keyAt(id))
		}
	}
	return keys
}

func TestBucketWaiterYieldsItsThread(t *testing.T) {
	var b bucket
	b.lock()
	trap, locked := breakpoint.Set(breakpoint.BeforeYield), make(chan uint32)
	go func() {
		b.lock()
		locked <- b.head()
	}()
	trap.Wait()
	trap.Resume()
	b.setHead(7)
	b.unlock()
	expect(t, "head that the waiter found", <-locked, 7)
}

func TestLookupLosesRaceToEviction(t *testing.T) {
	forced(t, func(f fixture) {
		id, _ := f.policy.probe(0)
		finish := f.stopAt(breakpoint.BeforePin, f.reading(0, 1))
		f.touch(fresh, 1)
		expect(f.t, "key in the entry that was found", f.keyAt(id), fresh)
		finish()
		expect(f.t, "reads", f.store.reads, 102)
	})
}

func TestLookupInALaneLosesRace(t *testing.T) {
	forced(t, func(f fixture) {
		p := f.getInLane(0)
		finish := f.stopAt(breakpoint.BeforeLane, f.reading(0, 1))
		p.Discard()
		p.Release()
		finish()
		expect(f.t, "reads", f.store.reads, 101)
	})
}

func TestTheLastSearchFindsAPageReleasedUnderIt(t *testing.T) {
	for _, discard := range []bool{false, true} {
		forced(t, func(f fixture) {
			const key = 50
			for other := range Key(100) {
				if other != key {
					defer f.get(other).Release()
				}
			}
			f.getInLane(key).Release()
			defer f.stopAt(breakpoint.Gathering, func() error {
				id := f.policy.evictAny(fresh)
				if id == none {
					return errors.New("no frame was found")
				}
				f.page(id).Release()
				return nil
			})()
			p := f.get(key)
			if discard {
				p.Discard()
			}
			p.Release()
		})
	}
}

func TestLookupLosesRaceToShrink(t *testing.T) {
	forced(t, func(f fixture) {
		f.touch(99, 1)
		finish := f.stopAt(breakpoint.BeforePin, f.reading(99, 100))
		must(f.t, f.resize(minPages))
		finish()
		expect(f.t, "reads", f.store.reads, 100)
	})
}

func TestLookupDuringRehash(t *testing.T) {
	for _, pages := range []int{50, 800} {
		forced(t, func(f fixture) {
			defer f.stopAt(breakpoint.BeforeSweep, f.resizingTo(pages))()
			keys := f.stragglers()
			expect(f.t, "there are stragglers", len(keys) > 20, true)
			for _, key := range keys {
				must(f.t, f.reading(key, uint64(key)+1)())
			}
			expect(f.t, "reads", f.store.reads, 100)
			expect(f.t, "stragglers left", len(f.stragglers()), 0)
		})
	}
}

func TestInsertDuringRehashFindsStraggler(t *testing.T) {
	forced(t, func(f fixture) {
		finishMiss := f.stopAt(breakpoint.BeforeInsert, f.reading(fresh, 7))
		f.set(fresh, 7)
		defer f.stopAt(breakpoint.BeforeSweep, f.resizingTo(800))()
		found, _ := f.policy.probe(fresh)
		expect(f.t, "entry in the new bucket", found, none)
		finishMiss()
		expect(f.t, "reads", f.store.reads, 101)
	})
}

func TestStragglersAreDisplacedAndEvicted(t *testing.T) {
	forced(t, func(f fixture) {
		p := f.get(50)
		finish := f.stopAt(breakpoint.BeforeSweep, f.resizingTo(800))
		key := f.stragglers()[20]
		p.Rekey(key)
		p.Release()
		must(f.t, f.reading(key, 51)())
		f.touch(fresh, 20)
		finish()
	})
}

func TestShrinkMeetsDirtyEntry(t *testing.T) {
	forced(t, func(f fixture) {
		f.set(99, 7)
		finish := f.stopAt(breakpoint.TailWritten, f.resizingTo(50))
		expect(f.t, "stored", f.store.value(99), 7)
		f.set(99, 8)
		finish()
		expect(f.t, "stored after a second change", f.store.value(99), 8)
		must(f.t, f.reading(99, 8)())
	})
}

func TestShrinkMeetsPinnedEntry(t *testing.T) {
	forced(t, func(f fixture) {
		p := f.get(99)
		f.stopAt(breakpoint.TailBusy, func() error {
			_, err := f.ResizeStep(f.t.Context(), 50)
			return err
		})()
		shrink := start(f.resizingTo(50))
		time.Sleep(time.Minute)
		must(f.t, f.reading(99, 100)()) // Its holder may pin it again.
		expect(f.t, "Pages", f.Pages(), 100)
		setValue(p, 7)
		p.Release()
		must(f.t, <-shrink)
		expect(f.t, "stored", f.store.value(99), 7)
	})
}

func TestShrinkMeetsEntryInIO(t *testing.T) {
	for name, begin := range map[string]func(f fixture, proceed chan error) task{
		"read": func(f fixture, proceed chan error) task {
			p := f.get(99)
			p.Discard()
			p.Release()
			f.store.values[99] = 7
			f.store.onRead = func(Key) error { return <-proceed }
			return start(f.reading(99, 7))
		},
		"write": func(f fixture, proceed chan error) task {
			f.set(99, 7)
			f.store.onWrite = func(Key) error { return <-proceed }
			return start(f.Flush)
		},
	} {
		t.Run(name, func(t *testing.T) {
			forced(t, func(f fixture) {
				proceed := make(chan error)
				io := begin(f, proceed)
				trap := breakpoint.Set(breakpoint.TailBusy)
				shrink := start(f.resizingTo(50))
				trap.Wait()
				trap.Resume()
				time.Sleep(time.Minute)
				expect(f.t, "Pages", f.Pages(), 100)
				close(proceed)
				must(f.t, errors.Join(<-io, <-shrink))
				must(f.t, f.reading(99, 7)())
			})
		})
	}
}

func TestPageChangesJustBeforeItsMove(t *testing.T) {
	forced(t, func(f fixture) {
		f.touch(99, 1)
		finish := f.stopAt(breakpoint.BeforeMove, f.resizingTo(50))
		f.set(99, 7)
		finish()
		expect(f.t, "stored", f.store.value(99), 7)
		must(f.t, f.reading(99, 7)())
		expect(f.t, "reads", f.store.reads, 100)
	})
}
