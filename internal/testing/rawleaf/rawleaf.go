// Package rawleaf reads and forges a leaf of a map as docs/format.md describes it,
// with none of package mapping's code.
package rawleaf

import "encoding/binary"

var le = binary.LittleEndian

// Extent is one record.
type Extent struct{ LBN, PBN, Len, Birth uint64 }

// Read returns the records of a packed leaf.
func Read(block []byte) (extents []Extent) {
	for i := range int(le.Uint16(block[26:])) {
		bit := 8 * (72 + i*int(block[28]))
		var values [4]uint64
		for c := range values {
			column := le.Uint64(block[40+8*c:])
			values[c] = column & (1<<56 - 1)
			for b := range column >> 56 {
				values[c] += uint64(block[bit/8]>>(bit%8)&1) << b
				bit++
			}
		}
		extents = append(extents, Extent{values[0], values[1], values[2], values[3]})
	}
	return extents
}

// Edit lets change alter a packed leaf of up to 200 records, and leaves it in format 1.
func Edit(block []byte, change func([]Extent)) {
	extents := Read(block)
	change(extents)
	block[28] = 0
	b := block[:40]
	for _, e := range extents {
		b = le.AppendUint64(b, e.LBN|e.Birth<<40)
		b = le.AppendUint64(b, e.PBN|e.Birth>>24<<40)
		b = le.AppendUint32(b, uint32(e.Len))
	}
}
