package mapping

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/thinbd/thinbd/backing"
)

// A page's body, after the 16 bytes that belong to Pages:
//
//	16           24      26      28            32        40                    4092
//	┬────────────┬───────┬───────┬─────────────┬─────────┬─────────────────────┬
//	│ generation │ level │ count │ record size │ page ID │ records, by LBN ... │
//	┴────────────┴───────┴───────┴─────────────┴─────────┴─────────────────────┴
//
// packing.go has the records of a leaf, which is of level 0. Any other page has a
// record size of 0, and records like this:
//
//	LBN u64 │ PBN u64 │ generation u64
//
// A child covers the disk from its record's LBN to the next record's, and no
// extent crosses such a boundary. The ID stays with a page when it moves.
const (
	generationOffset = 16
	levelOffset      = 24
	countOffset      = 26
	recordSizeOffset = 28
	idOffset         = 32
	recordsOffset    = 40
	recordsEnd       = backing.BlockSize - 4

	childSize   = 24
	maxChildren = (recordsEnd - recordsOffset) / childSize

	maxExtentLen Blocks = math.MaxUint32
	// maxHeight is more than the largest store needs with pages a quarter full.
	maxHeight = 8
)

var le = binary.LittleEndian

// node is the content of a page.
type node []byte

func (n node) level() int   { return int(le.Uint16(n[levelOffset:])) }
func (n node) isLeaf() bool { return n.level() == 0 }
func (n node) count() int   { return int(le.Uint16(n[countOffset:])) }
func (n node) id() uint64   { return le.Uint64(n[idOffset:]) }

func (n node) generation() Generation { return Generation(le.Uint64(n[generationOffset:])) }

func (n node) setGeneration(gen Generation) { le.PutUint64(n[generationOffset:], uint64(gen)) }

func (n node) init(level int, gen Generation, id uint64) {
	n.setGeneration(gen)
	le.PutUint16(n[levelOffset:], uint16(level))
	le.PutUint64(n[idOffset:], id)
}

func (n node) setCount(count int) { le.PutUint16(n[countOffset:], uint16(count)) }

// copyFrom gives n the records of another page of its level.
func (n node) copyFrom(other node) {
	copy(n[countOffset:idOffset], other[countOffset:])
	copy(n[recordsOffset:recordsEnd], other[recordsOffset:])
}

// search returns the last of some records whose key is at most want, or -1. A
// key is the low bits of a record's first word.
func search(records []byte, count, size int, mask, want uint64) int {
	lo, hi := 0, count
	for lo < hi {
		if mid := int(uint(lo+hi) / 2); le.Uint64(records[mid*size:])&mask <= want {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo - 1
}

// The methods from here to fault are for an interior page.

// records returns the bytes of records i to j.
func (n node) records(i, j int) []byte {
	return n[recordsOffset+i*childSize : recordsOffset+j*childSize]
}

func (n node) key(i int) LBN { return LBN(le.Uint64(n[recordsOffset+i*childSize:])) }

func (n node) setKey(i int, key LBN) { le.PutUint64(n.records(i, i+1), uint64(key)) }

// floor returns the last record whose key is at most lbn, or -1.
func (n node) floor(lbn LBN) int {
	return search(n[recordsOffset:], n.count(), childSize, math.MaxUint64, uint64(lbn))
}

// splice replaces records i to j with others, which lie outside n.
func (n node) splice(i, j int, records []byte) {
	old, added := n.count(), len(records)/childSize
	count := old - (j - i) + added
	copy(n.records(i+added, count), n.records(j, old))
	copy(n.records(i, i+added), records)
	clear(n.records(count, max(count, old)))
	n.setCount(count)
}

// child refers to the i-th child of n, to which self refers.
func (n node) child(self ref, i int) ref {
	b := n[recordsOffset+i*childSize:]
	r := ref{
		lo:     LBN(le.Uint64(b)),
		pbn:    PBN(le.Uint64(b[8:])),
		gen:    Generation(le.Uint64(b[16:])),
		level:  self.level - 1,
		hi:     self.hi,
		parent: n.id(),
	}
	if i+1 < n.count() {
		r.hi = LBN(le.Uint64(b[childSize:]))
	}
	return r
}

// setChild makes record i, which may be a new last one, point to r.
func (n node) setChild(i int, r ref) { n.spliceChild(i, min(i+1, n.count()), r) }

// spliceChild replaces records i to j with one that points to r.
func (n node) spliceChild(i, j int, r ref) {
	var b [childSize]byte
	le.PutUint64(b[:], uint64(r.lo))
	le.PutUint64(b[8:], uint64(r.pbn))
	le.PutUint64(b[16:], uint64(r.gen))
	n.splice(i, j, b[:])
}

// fault says what is wrong with a page taken by itself, or returns "". Nothing
// else looks at a page before it has passed. Data must lie in [start, end).
func (n node) fault(start, end PBN) string {
	count, size := n.count(), le.Uint32(n[recordSizeOffset:])
	switch {
	case n.level() >= maxHeight:
		return fmt.Sprintf("level %d", n.level())
	case size > columns*maxWidth/8, size > 0 && !n.isLeaf():
		return fmt.Sprintf("records of %d bytes", size)
	case n.isLeaf():
		l := n.leaf()
		return l.flaw(start, end)
	case count == 0 || count > maxChildren:
		return fmt.Sprintf("%d records", count)
	}
	var next LBN
	for i := range count {
		child := n.child(ref{}, i)
		if child.lo < next || child.lo >= MaxLBN {
			return fmt.Sprintf("record %d is out of order", i)
		}
		// Otherwise a checkpoint's page could pass for one that may change in place.
		if child.gen > n.generation() {
			return fmt.Sprintf("child %d is younger than its parent", i)
		}
		next = child.lo + 1
	}
	return ""
}
