package store

import (
	"fmt"
	"slices"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/aligned"
)

// The log is a ring of slots. A slot holds two copies of one log block, so
// that damage to the newest block cannot be mistaken for a torn write. A block
// is written once and never extended, so a torn write harms no earlier flush.
//
//	16         24        32      36     40
//	┬──────────┬─────────┬───────┬──────┬────────────────────────┬─────────────────────────┬
//	│ sequence │ durable │ count │ sums │ records, 24 bytes each │ checksums, 4 bytes each │
//	┴──────────┴─────────┴───────┴──────┴────────────────────────┴─────────────────────────┴
//
// The sequence number is the frame's generation. Every block before the one
// numbered durable had been synced when this one was written. There is no checksum
// if its data had been synced too, and otherwise one for each block that it maps.
const (
	logBase     PBN = superblockCopies
	logCopies       = 2
	slotSize        = logCopies * blockSize
	minLogSlots     = 8
	maxLogSlots     = 8192

	durableOffset   = BodyStart
	countOffset     = BodyStart + 8
	sumsOffset      = BodyStart + 12
	recordsOffset   = BodyStart + 16
	recordSize      = 24
	recordsPerBlock = (BodyEnd - recordsOffset) / recordSize

	// A flush may seal the open block between Admit and the record, so a
	// change needs a slot beyond it. The reserve's records and a confirmation,
	// which may also come in between, must leave that slot alone.
	slotsForChange  = 2
	slotsForReserve = slotsForChange + 1
	slotsForConfirm = slotsForChange + 1
)

// sequence numbers log blocks. It never repeats.
type sequence uint64

type recordKind uint8

const (
	recordMap     recordKind = 1 // the extent replaces what was mapped in its range
	recordUnmap   recordKind = 2 // the range, with PBN 0, becomes a hole
	recordReserve recordKind = 3 // the run, with LBN 0, joins the metadata reserve
	recordConfirm recordKind = 4 // nothing; it is there for its block to follow another
)

// record has a diskAddress for its LBN.
type record struct {
	kind recordKind
	Extent
}

const recordLenBits = 56 // the kind takes the rest of the word

func (r record) encode(b []byte) {
	le.PutUint64(b, uint64(r.LBN))
	le.PutUint64(b[8:], uint64(r.PBN))
	le.PutUint64(b[16:], uint64(r.Len)|uint64(r.kind)<<recordLenBits)
}

func decodeRecord(b []byte) record {
	word := le.Uint64(b[16:])
	return record{
		recordKind(word >> recordLenBits),
		Extent{LBN: LBN(le.Uint64(b)), PBN: PBN(le.Uint64(b[8:])), Len: Blocks(word & (1<<recordLenBits - 1))},
	}
}

// logRing is the log's state in memory.
type logRing struct {
	// slots holds the records of the blocks from durable to head. Those before
	// head are sealed: they stay as they are until they have been written.
	slots   [][]record
	oldest  sequence // the last checkpoint has everything before it
	durable sequence
	head    sequence // the block that takes new records
	open    int      // how many it has
}

func (l *logRing) init(slots int, start sequence) {
	l.slots = slices.Collect(slices.Chunk(make([]record, slots*recordsPerBlock), recordsPerBlock))
	l.restart(start)
}

func (l *logRing) slot(seq sequence) int { return int(seq % sequence(len(l.slots))) }

func slotPBN(slot int) PBN { return logBase + PBN(slot)*logCopies }

// restart empties the log, to go on at seq.
func (l *logRing) restart(seq sequence) { l.oldest, l.durable, l.head, l.open = seq, seq, seq, 0 }

func (l *logRing) used() int { return int(l.head - l.oldest) }

func (l *logRing) append(r record) {
	records := &l.slots[l.slot(l.head)]
	*records = append((*records)[:l.open], r)
	if l.open++; l.open == recordsPerBlock {
		l.seal()
	}
}

// seal closes the open block, if it has any records.
func (l *logRing) seal() {
	if l.open > 0 {
		l.head, l.open = l.head+1, 0
	}
}

func fitsInLogBlock(records, sums int) bool {
	return recordsOffset+records*recordSize+4*sums <= BodyEnd
}

// write puts the sealed blocks in [from, to) on the device. If there is a proof, there is one block.
func (l *logRing) write(dev backing.Device, from, to sequence, proof []uint32) error {
	chunk := aligned.GetChunk()
	defer chunk.Release()
	for seq := from; seq < to; {
		first := l.slot(seq)
		n := min(int(to-seq), len(l.slots)-first, len(chunk)/slotSize)
		for i := range n {
			encodeSlot(chunk[i*slotSize:][:slotSize], slotPBN(first+i), seq, from, l.slots[first+i], proof)
			seq++
		}
		if err := writeAll(dev, chunk[:n*slotSize], slotPBN(first).Offset()); err != nil {
			return fmt.Errorf("write the log at block %d: %w", slotPBN(first), err)
		}
	}
	return nil
}

func encodeSlot(slot []byte, at PBN, seq, durable sequence, records []record, proof []uint32) {
	block, mirror := slot[:blockSize], slot[blockSize:]
	clear(block)
	SetBlockGeneration(block, Generation(seq))
	le.PutUint64(block[durableOffset:], uint64(durable))
	le.PutUint32(block[countOffset:], uint32(len(records)))
	for i, r := range records {
		r.encode(block[recordsOffset+i*recordSize:])
	}
	le.PutUint32(block[sumsOffset:], uint32(len(proof)))
	for i, sum := range proof {
		le.PutUint32(block[recordsOffset+len(records)*recordSize+4*i:], sum)
	}
	copy(mirror, block)
	seal(block, kindLog, at)
	seal(mirror, kindLog, at+1)
}

// logHasRoom reports whether n slots are free, the open one among them, even if
// each change under way fills one. The caller holds s.mu.
func (s *Store) logHasRoom(n int) bool { return s.log.used()+s.underWay.changes+n <= len(s.log.slots) }

// logHalfFull says that a checkpoint is due. The caller holds s.mu.
func (s *Store) logHalfFull() bool { return 2*s.log.used() >= len(s.log.slots) }

// record appends to the log in memory. The caller holds s.mu.
func (s *Store) record(r record) {
	if s.replaying {
		return
	}
	if s.log.open == 0 && (!s.unsyncedKnown || s.logHalfFull()) {
		s.notify()
	}
	s.tail.append(&s.log, r)
	s.log.append(r)
}

// Log records that a disk's map has taken e in: a hole, or blocks from Allocate
// whose data has been written, which are used from now on.
func (s *Store) Log(disk Slot, e Extent) {
	e.LBN = diskAddress(disk, e.LBN)
	s.mu.Lock()
	defer s.mu.Unlock()
	if e.Hole() {
		s.record(record{recordUnmap, e})
		return
	}
	if s.refusal.Load() != nil {
		s.refusal.Store(nil)
	}
	s.markUsed(RunOf(e))
	s.record(record{recordMap, e})
}
