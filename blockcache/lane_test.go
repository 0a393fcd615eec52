package blockcache

import (
	"context"
	"testing"
)

// getInLane makes a page popular, and pins it without a trace in its entry.
func (f fixture) getInLane(key Key) Page {
	f.t.Helper()
	for range popularHeat + 1 {
		f.touch(key, 1)
	}
	p := f.get(key)
	if p.lane == nil || p.entry.is(pinMask) {
		f.t.Fatalf("the pin of a popular page is counted: state %#x", p.entry.state.Load())
	}
	return p
}

func TestAPinInALaneKeepsItsFrame(t *testing.T) {
	const pages, key = 100, 99 // the last frame, which a shrink wants
	for name, threat := range map[string]func(fixture){
		"eviction": func(fixture) {},
		"discard": func(f fixture) {
			p := f.get(key)
			p.Discard()
			p.Release()
		},
		"displacement": func(f fixture) {
			p, err := f.Create(key)
			must(f.t, err)
			p.Release()
		},
		"shrink": func(f fixture) {
			for range 3 {
				_, err := f.ResizeStep(context.Background(), pages/2)
				must(f.t, err)
			}
			expect(f.t, "pages", f.Pages(), pages)
			must(f.t, f.resize(pages))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, pages)
			f.store.values[key] = 7
			f.touch(0, pages)
			p := f.getInLane(key)
			threat(f)
			for range 3 { // so that Ghost sends them to Main
				for first := Key(1000); first < 1000+5*pages; first += pages / 4 {
					f.touch(first, pages/4)
					f.touch(first, pages/4)
				}
			}
			expect(t, "value", value(p), 7)
			p.Release()
			must(t, f.check())
		})
	}
}

func TestAPopularPageCanStillBeEvicted(t *testing.T) {
	f := newFixture(t, minPages)
	for key := range Key(minPages) {
		f.getInLane(key).Release()
	}
	for key := range Key(minPages) {
		defer f.get(1000 + key).Release()
	}
	expect(t, "hits", f.Stats().Hits[0], minPages*(popularHeat+1))
}
