package mapping

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/thinbd/thinbd/backing"
)

// A page's body, after the 16 bytes that belong to Pages:
//
//	16           24      26      28      32        40                    4092
//	┬────────────┬───────┬───────┬───────┬─────────┬─────────────────────┬
//	│ generation │ level │ count │ flags │ page ID │ records, by LBN ... │
//	┴────────────┴───────┴───────┴───────┴─────────┴─────────────────────┴
//
//	leaf, level 0:  LBN u40, birth's low u24 │ PBN u40, birth's high u24 │ length u32
//	interior:       LBN u64 │ PBN u64 │ generation u64
//
// A child covers the disk from its record's LBN to the next record's, and no
// extent crosses such a boundary. The ID stays with a page when it moves. All
// flags are zero.
const (
	generationOffset = 16
	levelOffset      = 24
	countOffset      = 26
	flagsOffset      = 28
	idOffset         = 32
	recordsOffset    = 40
	recordsEnd       = backing.BlockSize - 4

	addressBits = 40
	addressMask = 1<<addressBits - 1
	birthBits   = 64 - addressBits // in each of two words

	extentSize  = 20
	childSize   = 24
	maxExtents  = (recordsEnd - recordsOffset) / extentSize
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

func (n node) recordSize() int {
	if n.isLeaf() {
		return extentSize
	}
	return childSize
}

// records returns the bytes of records i to j.
func (n node) records(i, j int) []byte {
	size := n.recordSize()
	return n[recordsOffset+i*size : recordsOffset+j*size]
}

func (n node) key(i int) LBN {
	return LBN(le.Uint64(n[recordsOffset+i*n.recordSize():]) & addressMask)
}

func (n node) setKey(i int, key LBN) { le.PutUint64(n.records(i, i+1), uint64(key)) }

// floor returns the last record whose key is at most lbn, or -1.
func (n node) floor(lbn LBN) int {
	size := n.recordSize()
	lo, hi := 0, n.count()
	for lo < hi {
		if mid := (lo + hi) / 2; LBN(le.Uint64(n[recordsOffset+mid*size:])&addressMask) <= lbn {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo - 1
}

// splice replaces records i to j with others, which lie outside n.
func (n node) splice(i, j int, records []byte) {
	old, added := n.count(), len(records)/n.recordSize()
	count := old - (j - i) + added
	copy(n.records(i+added, count), n.records(j, old))
	copy(n.records(i, i+added), records)
	clear(n.records(count, max(count, old)))
	le.PutUint16(n[countOffset:], uint16(count))
}

func (n node) mapping(i int) Mapping {
	b := n[recordsOffset+i*extentSize:][:extentSize]
	lbn, pbn := le.Uint64(b), le.Uint64(b[8:])
	return Mapping{
		Extent{LBN: LBN(lbn & addressMask), PBN: PBN(pbn & addressMask), Len: Blocks(le.Uint32(b[16:]))},
		Generation(lbn>>addressBits | pbn>>addressBits<<birthBits),
	}
}

func appendMapping(b []byte, m Mapping) []byte {
	b = le.AppendUint64(b, uint64(m.LBN)|uint64(m.Birth)<<addressBits)
	b = le.AppendUint64(b, uint64(m.PBN)|uint64(m.Birth)>>birthBits<<addressBits)
	return le.AppendUint32(b, uint32(m.Len))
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
	count := n.count()
	switch {
	case n.level() >= maxHeight:
		return fmt.Sprintf("level %d", n.level())
	case le.Uint32(n[flagsOffset:]) != 0:
		return "unknown flags"
	case recordsOffset+count*n.recordSize() > recordsEnd, count == 0 && !n.isLeaf():
		return fmt.Sprintf("%d records", count)
	}
	var next LBN
	for i := range count {
		key := n.key(i)
		if key < next || key >= MaxLBN {
			return fmt.Sprintf("record %d is out of order", i)
		}
		if n.isLeaf() {
			e := n.mapping(i)
			if e.Len == 0 || e.Birth > n.generation() || e.PBN < start || e.PBN >= end || e.Len > Blocks(end-e.PBN) {
				return fmt.Sprintf("record %d is impossible: %+v", i, e)
			}
			next = e.End()
			continue
		}
		// Otherwise a checkpoint's page could pass for one that may change in place.
		if child := n.child(ref{}, i); child.gen > n.generation() {
			return fmt.Sprintf("child %d is younger than its parent", i)
		} else if child.lo != key {
			return fmt.Sprintf("record %d is out of order", i)
		}
		next = key + 1
	}
	return ""
}
