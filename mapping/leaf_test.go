package mapping

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/testing/seed"
)

func (r *rig) mappings() (all []Mapping) {
	r.t.Helper()
	r.must(r.Walk(Visitor{
		Enter:  func(Page) error { return nil },
		Leave:  func(Page) {},
		Extent: func(m Mapping) error { all = append(all, m); return nil },
		Fault:  func(err *PageError) { r.t.Fatalf("%v", err) },
	}))
	return all
}

// bear has the extents that follow born in that generation, with nothing shared.
func (r *rig) bear(birth Generation) {
	r.Update(func(root *Root) { root.Since, root.Before, root.Below = birth, 0, MaxLBN })
}

// Leaves fill up with narrow records, and then meet numbers of every width.
func TestEditsThatMakeALeafWider(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := newRig(t, 0)
		r.mem.gen.Store(uint64(MaxGeneration) / 2)
		var want []Mapping
		set := func(m Mapping) {
			r.bear(m.Birth)
			r.set(m.LBN, m.PBN, m.Len)
			from, _ := slices.BinarySearchFunc(want, m.LBN+1, func(w Mapping, at LBN) int { return cmp.Compare(w.End(), at) })
			to, _ := slices.BinarySearchFunc(want, m.End(), func(w Mapping, at LBN) int { return cmp.Compare(w.LBN, at) })
			with := []Mapping{m}
			if from < to {
				with = []Mapping{want[from].clip(0, m.LBN), m, want[to-1].clip(m.End(), MaxLBN)}
			}
			want = slices.Replace(want, from, to, slices.DeleteFunc(with, Mapping.Hole)...)
		}
		rng := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		within := func(bits int) uint64 { return rng.Uint64N(1 << rng.IntN(bits+1)) }
		for i := range LBN(rapid.IntRange(0, 3000).Draw(t, "narrow")) {
			set(Mapping{Extent: Extent{2 * i, 7, 1}})
		}
		for range rapid.IntRange(1, 400).Draw(t, "wide") {
			m := Mapping{Extent{LBN(within(37)), 2 + PBN(within(34)), 1 + Blocks(within(31))}, Generation(within(46))}
			if rng.IntN(8) > 0 {
				m.Len = 1 // or little would be left of the others
			}
			if rng.IntN(4) == 0 {
				m.PBN, m.Len = 0, 1+Blocks(within(10))
			}
			set(m)
		}
		r.bear(0)
		r.reopen()
		r.extents(r.Tree)
		if got := r.mappings(); !slices.Equal(joined(got), joined(want)) {
			t.Fatalf("the tree has %d extents, and differs from the model's %d", len(got), len(want))
		}
		for _, m := range want {
			if got, err := r.Lookup(m.End()-1, 1); err != nil || got != m.clip(m.End()-1, m.End()) {
				t.Fatalf("the end of %+v is %+v, %v", m, got, err)
			}
		}
	})
}

func joined(list []Mapping) (all []Mapping) {
	for _, m := range list {
		if last := len(all) - 1; last >= 0 && all[last].After(all[last].Len) == (Extent{m.LBN, m.PBN, 0}) && all[last].Birth == m.Birth {
			all[last].Len += m.Len
		} else {
			all = append(all, m)
		}
	}
	return all
}

// 1 GiB of writes of 4 KiB over 16 GiB, at a quarter of that scale.
func TestRandomWritesTakeTenBytesEach(t *testing.T) {
	rng, r := seed.Rand(t), newRig(t, 0)
	r.mem.gen.Store(100)
	for i := range PBN(1 << 16) {
		r.bear(Generation(i >> 13)) // as if between eight snapshots
		r.set(LBN(rng.IntN(1<<20)), 3000+4*i, 1)
	}
	if st := r.Root().Stats; st.Pages*backing.BlockSize > 10*st.Extents {
		t.Errorf("%d extents take %d pages", st.Extents, st.Pages)
	}
}

// unpack rewrites a leaf as format 1 had it.
func unpack(n node, list []Mapping) {
	clear(n[recordSizeOffset:idOffset])
	n.setCount(len(list))
	b := n[:recordsOffset]
	for _, m := range list {
		b = le.AppendUint64(b, uint64(m.LBN)|uint64(m.Birth)<<addressBits)
		b = le.AppendUint64(b, uint64(m.PBN)|uint64(m.Birth)>>birthBits<<addressBits)
		b = le.AppendUint32(b, uint32(m.Len))
	}
}

func TestAPlainLeafIsPackedWhenItChanges(t *testing.T) {
	for name, step := range map[string]Mapping{
		"narrow":                    {Extent: Extent{LBN: 2, PBN: 1}},
		"too wide for a packed one": {Extent{1 << 30, 1 << 27, 1 << 24}, 1 << 40},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 0)
			r.mem.gen.Store(uint64(MaxGeneration) - 9)
			r.scatter(maxPlain)
			r.reopen()
			var want []Mapping
			for i := range maxPlain {
				want = append(want, Mapping{Extent{LBN(i) * step.LBN, 2 + PBN(i)*step.PBN, 1 + Blocks(i/(maxPlain-1)*i)*step.Len}, Generation(i) * step.Birth})
			}
			unpack(r.mem.pages[r.head.PBN], want)
			if !slices.Equal(r.mappings(), want) {
				t.Fatal("it reads wrongly")
			}
			want[0].PBN = 5
			r.set(0, 5, 1)
			r.reopen()
			if leaf := node(r.mem.pages[r.leafOf(0).pbn]).leaf(); !leaf.packed() || !slices.Equal(r.mappings(), want) {
				t.Errorf("packed: %t, with %+v", leaf.packed(), r.mappings())
			}
			if split := r.Root().Pages > 1; split != (step.Birth > 0) {
				t.Errorf("it has become %d pages", r.Root().Pages)
			}
		})
	}
}

// Any leaf that passes its check can be searched, and changed as a list would be.
func FuzzLeaf(f *testing.F) {
	page := make(node, backing.BlockSize)
	list := []Mapping{{Extent{5, 9, 2}, 0}, {Extent{1 << 30, 1 << 33, 70000}, 3}}
	for _, lay := range []func(node, []Mapping){node.pack, unpack} {
		lay(page, list)
		f.Add(slices.Clone([]byte(page[countOffset:200])), uint64(6), uint64(1<<34))
	}
	f.Fuzz(func(t *testing.T, body []byte, at, pbn uint64) {
		n := make(node, backing.BlockSize)
		n.setGeneration(MaxGeneration)
		copy(n[countOffset:], body)
		if n.fault(2, 1<<36) != "" || n.count() == 0 {
			return
		}
		leaf, lbn := n.leaf(), LBN(at)%MaxLBN
		want := leaf.appendMappings(nil)
		i := leaf.last(lbn)
		if i >= 0 && want[i].LBN > lbn || i+1 < len(want) && want[i+1].LBN <= lbn {
			t.Fatalf("the search for %d found record %d", lbn, i)
		}
		i = max(i, 0)
		want[i].PBN, want[i].Len = 2+PBN(pbn)%(1<<35), 1
		if !leaf.takes(i, i+1, want[i:i+1]) {
			return
		}
		leaf.replace(i, i+1, want[i:i+1])
		if leaf = n.leaf(); n.fault(2, 1<<36) != "" || !slices.Equal(leaf.appendMappings(nil), want) {
			t.Fatalf("after a change of record %d, it is wrong", i)
		}
	})
}
