package mapping

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/thinbd/thinbd/internal/store"
)

// A page's body, after the frame that package store describes:
//
//	24      26      28      32        40
//	┬───────┬───────┬───────┬─────────┬─────────────────────┬
//	│ level │ count │ flags │ page ID │ records, by LBN ... │
//	┴───────┴───────┴───────┴─────────┴─────────────────────┴
//
//	leaf, level 0:  LBN u64 │ PBN u48, flags u16 │ length u32
//	interior:       LBN u64 │ PBN u64 │ generation u64
//
// A child covers the disk from its record's LBN to the next record's, and no
// extent crosses such a boundary. The ID stays with a page when it moves. All
// flags are zero: they are kept for snapshots.
const (
	levelOffset   = store.BodyStart
	countOffset   = store.BodyStart + 2
	flagsOffset   = store.BodyStart + 4
	idOffset      = store.BodyStart + 8
	recordsOffset = store.BodyStart + 16

	extentSize  = 20
	childSize   = 24
	maxExtents  = (store.BodyEnd - recordsOffset) / extentSize
	maxChildren = (store.BodyEnd - recordsOffset) / childSize

	maxExtentLen store.Blocks = math.MaxUint32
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

func (n node) init(level int, gen store.Generation, id uint64) {
	store.SetBlockGeneration(n, gen)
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

func (n node) key(i int) store.LBN {
	return store.LBN(le.Uint64(n[recordsOffset+i*n.recordSize():]))
}

func (n node) setKey(i int, key store.LBN) { le.PutUint64(n.records(i, i+1), uint64(key)) }

// floor returns the last record whose key is at most lbn, or -1.
func (n node) floor(lbn store.LBN) int {
	size := n.recordSize()
	lo, hi := 0, n.count()
	for lo < hi {
		if mid := (lo + hi) / 2; store.LBN(le.Uint64(n[recordsOffset+mid*size:])) <= lbn {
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

func (n node) extent(i int) store.Extent {
	b := n[recordsOffset+i*extentSize:][:extentSize]
	return store.Extent{LBN: store.LBN(le.Uint64(b)), PBN: store.PBN(le.Uint64(b[8:])), Len: store.Blocks(le.Uint32(b[16:]))}
}

func appendExtent(b []byte, e store.Extent) []byte {
	return le.AppendUint32(le.AppendUint64(le.AppendUint64(b, uint64(e.LBN)), uint64(e.PBN)), uint32(e.Len))
}

// child refers to the i-th child of n, to which self refers.
func (n node) child(self ref, i int) ref {
	b := n[recordsOffset+i*childSize:]
	r := ref{
		lo:     store.LBN(le.Uint64(b)),
		pbn:    store.PBN(le.Uint64(b[8:])),
		gen:    store.Generation(le.Uint64(b[16:])),
		level:  self.level - 1,
		hi:     self.hi,
		parent: n.id(),
	}
	if i+1 < n.count() {
		r.hi = store.LBN(le.Uint64(b[childSize:]))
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
// else looks at a page before it has passed. Data must lie within bounds.
func (n node) fault(bounds store.Run) string {
	count := n.count()
	switch {
	case n.level() >= maxHeight:
		return fmt.Sprintf("level %d", n.level())
	case le.Uint32(n[flagsOffset:]) != 0:
		return "unknown flags"
	case recordsOffset+count*n.recordSize() > store.BodyEnd, count == 0 && !n.isLeaf():
		return fmt.Sprintf("%d records", count)
	}
	var next store.LBN
	for i := range count {
		key := n.key(i)
		if key < next || key >= store.MaxLBN {
			return fmt.Sprintf("record %d is out of order", i)
		}
		if n.isLeaf() {
			e := n.extent(i)
			if !bounds.Contains(e.Run()) {
				return fmt.Sprintf("record %d is impossible: %+v", i, e)
			}
			next = e.End()
			continue
		}
		// Otherwise a checkpoint's page could pass for one that may change in place.
		if n.child(ref{}, i).gen > store.BlockGeneration(n) {
			return fmt.Sprintf("child %d is younger than its parent", i)
		}
		next = key + 1
	}
	return ""
}
