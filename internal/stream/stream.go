// Package stream reads and writes Ceph's "rbd diff v1" format, which carries the
// difference between two states of a disk, and the trailer that thinbd adds.
//
// After a banner come records, each of which starts with a tag. Integers are
// little-endian.
//
//	'f' length u32, name           the snapshot that it starts from, if any
//	't' length u32, name           the snapshot that it ends in, if any
//	's' size u64                   the size of the disk at the end
//	'w' offset u64, length u64, data
//	'z' offset u64, length u64     zeros
//	'e'                            the end
//
// That format knows a snapshot only by its name, and has no checksum. So thinbd
// goes on after the end, where Ceph's tools stop reading:
//
//	0           16        32      48        56         64
//	┌───────────┬─────────┬───────┬─────────┬──────────┐
//	│ its magic │ from ID │ to ID │ created │ checksum │
//	└───────────┴─────────┴───────┴─────────┴──────────┘
//
// The checksum is the XXH64 of all that comes before it. A stream that was cut
// just before its trailer must not pass for one of Ceph's, so thinbd announces the
// trailer by giving the size twice, which means nothing new to Ceph.
package stream

import (
	"encoding/binary"
	"errors"
)

const (
	banner       = "rbd diff v1\n"
	trailerMagic = "thinbd trailer 1"
	trailerSize  = 64
	checksumSize = 8

	// MaxName is the longest name of a snapshot in a stream, in bytes.
	MaxName = 4096
	// MaxSize is the largest disk, in bytes.
	MaxSize = 1 << 50
)

type tag = byte

const (
	tagFrom tag = 'f'
	tagTo   tag = 't'
	tagSize tag = 's'
	tagData tag = 'w'
	tagZero tag = 'z'
	tagEnd  tag = 'e'
)

var le = binary.LittleEndian

// ErrBad is the error for a stream that is cut short, damaged or of another format.
var ErrBad = errors.New("bad stream")

// Header is what a stream says before its data.
type Header struct {
	From, To string // short names of snapshots; each may be empty
	Size     int64
}

// Record is a part of the disk that a stream sets.
type Record struct {
	Offset, Length int64
	Zero           bool // or else its data follows
}

// Trailer is what only thinbd says of a stream. Each field is zero if the header lacks its snapshot.
type Trailer struct {
	FromID, ToID [16]byte
	Created      int64 // of To, in nanoseconds since 1970
}
