package store

import (
	"fmt"

	"github.com/thinbd/thinbd/mapping"
)

// Slot is the place of a record in the catalog. It is also the ID of that record's tree.
type Slot = mapping.TreeID

const (
	// NoSlot stands for no record.
	NoSlot Slot = 1<<32 - 1
	// DefaultDisk is the name of the disk that a volume is made with.
	DefaultDisk = "default"
	// MaxNameLength is the most bytes in a record's name.
	MaxNameLength = 128

	catalogRecordSize = 288
	nameOffset        = catalogRecordSize - MaxNameLength
)

// Kind says what a record describes.
type Kind uint8

// The kinds of record.
const (
	Vacant Kind = iota
	Disk
	Snapshot
	// Deleted has lost its name, or never had one. It stays for as long as
	// several others depend on it, and then until its blocks have been freed.
	Deleted
)

// Record is the catalog's entry for a disk or a snapshot.
type Record struct {
	Label
	Base, Owner Slot // what it descends from, and a snapshot's disk; or NoSlot
	Root        mapping.Root
}

// Label is the part of a record that refers to no other, and to no block.
type Label struct {
	Kind Kind
	// Counted says that Root.Dropped has missed nothing since Root.Before was set.
	Counted bool
	Name    string // a snapshot's is without its disk's
	ID      [16]byte
	Created int64 // in nanoseconds since 1970, or 0 if that is not known
	Size    int64
	// Taken is the checkpoint that froze the tree, and 0 for a disk.
	Taken Generation
	// FreedBelow is how far along the disk a deleted tree has been freed.
	FreedBelow LBN
	// Rollbacks counts those of a disk.
	Rollbacks uint64
}

// IsDraft reports whether this is a disk with no name, which a receive or a send
// uses while it runs. A draft does not outlive the open that made it.
func (l *Label) IsDraft() bool { return l.Kind == Disk && l.Name == "" }

// defaultRecord describes the disk that a volume is made with, or that it had in format 1.
func defaultRecord(id [16]byte, size int64) Record {
	return Record{Label: Label{Kind: Disk, Name: DefaultDisk, ID: id, Size: size}, Base: NoSlot, Owner: NoSlot}
}

// encode fills b, which is zeros. docs/format.md has the layout.
func (r *Record) encode(b []byte) {
	if r.Kind == Vacant {
		return
	}
	root := &r.Root
	b[0], b[2], b[3] = byte(r.Kind), byte(root.Height), byte(len(r.Name))
	if r.Counted {
		b[1] = 1
	}
	le.PutUint32(b[4:], uint32(r.Base))
	le.PutUint32(b[8:], uint32(r.Owner))
	copy(b[16:], r.ID[:])
	for i, word := range [...]uint64{
		uint64(r.Created), uint64(r.Size), uint64(r.Taken), uint64(r.FreedBelow),
		uint64(root.PBN), uint64(root.Generation), uint64(root.Extents), uint64(root.Mapped), uint64(root.Pages),
		uint64(root.Since), uint64(root.Before), uint64(root.Added.Data), uint64(root.Added.Pages), uint64(root.Dropped),
		r.Rollbacks,
	} {
		le.PutUint64(b[32+8*i:], word)
	}
	copy(b[nameOffset:], r.Name)
}

// decode reads a record of the checkpoint gen, and says what is wrong with it, or returns "".
func (r *Record) decode(b []byte, gen Generation) string {
	if *r = (Record{}); Kind(b[0]) == Vacant {
		return ""
	}
	if Kind(b[0]) > Deleted || b[1] > 1 || b[3] > MaxNameLength {
		return fmt.Sprintf("it starts with %x", b[:4])
	}
	word := func(i int) uint64 { return le.Uint64(b[32+8*i:]) }
	*r = Record{
		Label: Label{
			Kind: Kind(b[0]), Counted: b[1] == 1, Name: string(b[nameOffset:][:b[3]]), ID: [16]byte(b[16:]),
			Created: int64(word(0)), Size: int64(word(1)), Taken: Generation(word(2)), FreedBelow: LBN(word(3)), Rollbacks: word(14),
		},
		Base: Slot(le.Uint32(b[4:])), Owner: Slot(le.Uint32(b[8:])),
		Root: mapping.Root{
			PBN: PBN(word(4)), Generation: Generation(word(5)), Height: int(b[2]),
			Stats: mapping.Stats{Extents: int64(word(6)), Mapped: Blocks(word(7)), Pages: int64(word(8))},
			Sharing: mapping.Sharing{
				Since: Generation(word(9)), Before: Generation(word(10)),
				Added: mapping.Amount{Data: Blocks(word(11)), Pages: Blocks(word(12))}, Dropped: Blocks(word(13)),
			},
		},
	}
	switch {
	case r.Size < blockSize || r.Size > MaxSize:
		return fmt.Sprintf("disk size %d", r.Size)
	case r.Taken > gen || r.FreedBelow >= mapping.MaxLBN || r.FreedBelow > 0 && r.Kind != Deleted:
		return "counters out of range"
	}
	return ""
}
