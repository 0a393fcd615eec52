package blockcache

import (
	"errors"
	"testing"
)

func (f fixture) readAhead(first Key, n int) {
	for i := range Key(n) {
		f.ReadAhead(first + i)
		f.readingAhead.Wait()
	}
}

func TestUnusedReadAheadLeavesNoMark(t *testing.T) {
	f := newFixture(t, 100)
	f.touch(0, 100)
	var inMain []Key
	for key := range Key(100) {
		if f.where(key) == "Main" {
			inMain = append(inMain, key)
		}
	}
	expect(t, "pages in Main", len(inMain), mainSize(100))
	before := f.Stats()

	f.readAhead(1000, 500)
	f.readAhead(1450, 20)
	for _, key := range inMain {
		f.expectIn(key, "Main")
	}
	f.expectIn(1480, "nowhere")
	after := f.Stats()
	expect(t, "hits", after.Hits, before.Hits)
	expect(t, "misses", after.Misses, before.Misses)
	expect(t, "reads ahead", after.ReadAheads, 520)
}

func TestFirstUseOfAPageReadAheadStandsForItsMiss(t *testing.T) {
	f := newFixture(t, 100)
	f.touch(0, 100)
	const key = 1000
	useOutsideTheWindow := func(others Key) {
		f.readAhead(key, 1)
		f.touch(others, 6)
		f.expectIn(key, "Small")
		f.touch(key, 1)
	}
	useOutsideTheWindow(200)
	f.expectIn(key, "Small")
	f.touch(300, 10)
	f.expectIn(key, "Ghost")

	useOutsideTheWindow(400)
	f.touch(500, 10)
	f.expectIn(key, "Main")
}

func TestFailedReadAheadIsForgotten(t *testing.T) {
	f := newFixture(t, 100)
	f.store.onRead = func(Key) error { return errors.New("unreadable") }
	f.readAhead(1, 1)
	f.store.onRead, f.store.values[1] = nil, 7
	p := f.get(1)
	defer p.Release()
	expect(t, "value", value(p), 7)
}
