package mapping

import (
	"fmt"
	"slices"
	"sync"
)

// A leaf of format 1 has a record size of 0, and records like this from
// recordsOffset on. It is packed when it next changes.
//
//	LBN u40, birth's low u24 │ PBN u40, birth's high u24 │ length u32
const (
	plainSize   = 20
	maxPlain    = (recordsEnd - recordsOffset) / plainSize
	addressBits = 40
	addressMask = 1<<addressBits - 1
	birthBits   = 64 - addressBits // in each of two words
)

// leaf is a node of level 0, with its layout at hand.
type leaf struct {
	node
	packing
}

func (n node) leaf() (l leaf) {
	l.node, l.size = n, int(n[recordSizeOffset])
	head := n[recordsOffset:packedOffset]
	for i := range l.columns {
		l.columns[i] = column(le.Uint64(head[8*i:]))
	}
	return l
}

func (l *leaf) packed() bool { return l.size > 0 }

// room returns how many records the leaf can have as it is laid out.
func (l *leaf) room() int {
	if l.packed() {
		return l.capacity()
	}
	return maxPlain
}

// from returns the page from packed record i on.
func (l *leaf) from(i int) []byte { return l.node[packedOffset+i*l.size:] }

func (l *leaf) start(i int) LBN {
	if l.packed() {
		return LBN(l.columns[0].get(l.from(i), 0))
	}
	return l.mapping(i).LBN
}

func (l *leaf) mapping(i int) Mapping {
	if l.packed() {
		return l.get(l.from(i))
	}
	b := l.node[recordsOffset+i*plainSize:][:plainSize]
	lbn, pbn := le.Uint64(b), le.Uint64(b[8:])
	return Mapping{
		Extent{LBN: LBN(lbn & addressMask), PBN: PBN(pbn & addressMask), Len: Blocks(le.Uint32(b[16:]))},
		Generation(lbn>>addressBits | pbn>>addressBits<<birthBits),
	}
}

// last returns the last extent that starts at or before lbn, or -1.
func (l *leaf) last(lbn LBN) int {
	if !l.packed() {
		return search(l.node[recordsOffset:], l.count(), plainSize, addressMask, uint64(lbn))
	}
	c := l.columns[0]
	if uint64(lbn) < c.base() {
		return -1
	}
	return search(l.from(0), l.count(), l.size, c.mask(), uint64(lbn)-c.base())
}

func (l *leaf) appendMappings(list []Mapping) []Mapping {
	for i := range l.count() {
		list = append(list, l.mapping(i))
	}
	return list
}

// lists lends room to unpack two leaves.
var lists = sync.Pool{New: func() any { return new([2 * maxPacked]Mapping) }}

// unpacked calls use with the extents of some leaves, which it must not keep.
func unpacked(use func([]Mapping), leaves ...node) {
	room := lists.Get().(*[2 * maxPacked]Mapping)
	defer lists.Put(room)
	list := room[:0]
	for _, n := range leaves {
		l := n.leaf()
		list = l.appendMappings(list)
	}
	use(list)
}

// fits reports whether list takes no more than so many quarters of a leaf.
func fits(list []Mapping, quarters int) bool {
	p := packingFor(list)
	return 4*len(list) <= quarters*p.capacity()
}

// pack makes n a leaf with the extents of a list that fits.
func (n node) pack(list []Mapping) {
	l := leaf{n, packingFor(list)}
	clear(n[recordsOffset:recordsEnd])
	n[recordSizeOffset] = byte(l.size)
	n.setCount(len(list))
	for i, c := range l.columns {
		le.PutUint64(n[recordsOffset+8*i:], uint64(c))
	}
	for i, m := range list {
		l.put(l.from(i), m)
	}
}

// takesInPlace reports whether extents i to j can give way to others under the present layout.
func (l *leaf) takesInPlace(i, j int, with []Mapping) bool {
	return l.packed() && l.count()-(j-i)+len(with) <= l.capacity() && !slices.ContainsFunc(with, func(m Mapping) bool { return !l.holds(m) })
}

// takes reports whether they can under any.
func (l *leaf) takes(i, j int, with []Mapping) (ok bool) {
	if l.takesInPlace(i, j, with) {
		return true
	}
	unpacked(func(list []Mapping) { ok = fits(slices.Replace(list, i, j, with...), 4) }, l.node)
	return ok
}

// replace makes a change that the leaf takes. It must not be used afterwards.
func (l *leaf) replace(i, j int, with []Mapping) {
	if !l.takesInPlace(i, j, with) {
		unpacked(func(list []Mapping) { l.pack(slices.Replace(list, i, j, with...)) }, l.node)
		return
	}
	old := l.count()
	count := old - (j - i) + len(with)
	copy(l.from(i+len(with)), l.from(j)[:(old-j)*l.size])
	for k, m := range with {
		l.put(l.from(i+k), m)
	}
	clear(l.from(count)[:max(old-count, 0)*l.size])
	l.setCount(count)
}

// flaw is node.fault for a leaf.
func (l *leaf) flaw(start, end PBN) string {
	if l.packed() && !l.sound() {
		return "an impossible layout"
	} else if l.count() > l.room() {
		return fmt.Sprintf("%d records", l.count())
	}
	var next LBN
	gen := l.generation()
	for i := range l.count() {
		e := l.mapping(i)
		if e.LBN < next || e.LBN >= MaxLBN {
			return fmt.Sprintf("record %d is out of order", i)
		}
		if e.Len == 0 || e.Birth > gen || e.PBN < start || e.PBN >= end || e.Len > Blocks(end-e.PBN) {
			return fmt.Sprintf("record %d is impossible: %+v", i, e)
		}
		next = e.End()
	}
	return ""
}
