package mapping

import (
	"math/bits"

	"github.com/thinbd/thinbd/backing"
)

// A leaf gives each of an extent's four numbers as an offset from a base, in as
// few bits as that leaf needs. Its records are all as long, so it is searched in place.
//
//	40        48        56        64        72                        4088
//	┬─────────┬─────────┬─────────┬─────────┬─────────────────────────┬
//	│   LBN   │   PBN   │ length  │  birth  │ records, by LBN ...     │
//	┴─────────┴─────────┴─────────┴─────────┴─────────────────────────┴
//	 columns: base u56 │ width in bits u8     record: the four offsets, from bit 0 up
const (
	packedOffset = recordsOffset + 8*columns
	// packedRoom leaves space to load a whole word from any place in a record.
	packedRoom = backing.BlockSize - 8 - packedOffset

	columns  = 4
	maxWidth = 56
	// maxPacked is the most records in a leaf, as each takes a byte at least.
	maxPacked = packedRoom
)

// row is an extent's numbers, in the order of the columns.
type row [columns]uint64

func rowOf(m Mapping) row { return row{uint64(m.LBN), uint64(m.PBN), uint64(m.Len), uint64(m.Birth)} }

// column is a base and a width.
type column uint64

func (c column) base() uint64 { return uint64(c) & (1<<maxWidth - 1) }
func (c column) width() uint  { return uint(c >> maxWidth) }
func (c column) mask() uint64 { return 1<<(c.width()&63) - 1 }

// get reads the column's value at a bit of a record.
func (c column) get(record []byte, bit uint) uint64 {
	return c.base() + le.Uint64(record[bit/8:])>>(bit%8)&c.mask()
}

// packing is the layout of one leaf.
type packing struct {
	columns [columns]column
	size    int // of a record, in bytes
}

// packingFor returns the shortest layout that holds all of list. The bits that
// are left over in a record go to its columns, and each has room on both sides
// of its values. So most later extents fit without a new layout.
func packingFor(list []Mapping) (p packing) {
	var lo, hi row
	if len(list) > 0 {
		lo, hi = rowOf(list[0]), rowOf(list[0])
	}
	for _, m := range list {
		for i, value := range rowOf(m) {
			lo[i], hi[i] = min(lo[i], value), max(hi[i], value)
		}
	}
	var widths [columns]int
	total := 0
	for i := range widths {
		widths[i] = bits.Len64(hi[i] - lo[i])
		total += widths[i]
	}
	p.size = max((total+7)/8, 1)
	for spare := range 8*p.size - total {
		i := (spare + 1) % (columns - 1) // from the PBN on, and none to the birth, which seldom changes
		widths[i] = min(widths[i]+1, maxWidth)
	}
	for i, width := range widths {
		slack := (1<<width - 1) - (hi[i] - lo[i])
		p.columns[i] = column(uint64(width)<<maxWidth | (lo[i] - min(lo[i], slack/2)))
	}
	return p
}

func (p *packing) capacity() int { return packedRoom / p.size }

// sound reports whether the columns lie within a record.
func (p *packing) sound() bool {
	total := uint(0)
	for _, c := range p.columns {
		if total += c.width(); c.width() > maxWidth {
			return false
		}
	}
	return total <= 8*uint(p.size)
}

func (p *packing) holds(m Mapping) bool {
	for i, value := range rowOf(m) {
		if c := p.columns[i]; value < c.base() || value-c.base() > c.mask() {
			return false
		}
	}
	return true
}

// get reads a record, which must have 8 bytes of anything after it.
func (p *packing) get(record []byte) Mapping {
	lbn, pbn, length, birth := p.columns[0], p.columns[1], p.columns[2], p.columns[3]
	pbnAt := lbn.width()
	lengthAt := pbnAt + pbn.width()
	return Mapping{
		Extent{LBN(lbn.get(record, 0)), PBN(pbn.get(record, pbnAt)), Blocks(length.get(record, lengthAt))},
		Generation(birth.get(record, lengthAt+length.width())),
	}
}

// put writes a record that p holds, and leaves the 8 bytes after it as they are.
func (p *packing) put(record []byte, m Mapping) {
	clear(record[:p.size])
	bit := uint(0)
	for i, value := range rowOf(m) {
		c, word := p.columns[i], record[bit/8:]
		le.PutUint64(word, le.Uint64(word)|(value-c.base())<<(bit%8))
		bit += c.width()
	}
}
