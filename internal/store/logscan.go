package store

import (
	"fmt"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/aligned"
)

// logImage is the whole ring as it was read from the device.
type logImage struct {
	blocks []byte
	errs   map[PBN]error // of the blocks that could not be read
}

func readLogImage(dev backing.Device, slots int) logImage {
	img := logImage{blocks: aligned.Make(slots * slotSize), errs: map[PBN]error{}}
	if readAll(dev, img.blocks, logBase.Offset()) == nil {
		return img
	}
	// One bad sector must cost no more than one copy.
	for at := logBase; at < slotPBN(slots); at++ {
		if err := readAll(dev, img.block(at), at.Offset()); err != nil {
			img.errs[at] = err
		}
	}
	return img
}

func (img logImage) block(at PBN) []byte { return img.blocks[(at - logBase).Offset():][:blockSize] }

// put replaces a slot.
func (img logImage) put(slot int, seq sequence, records []record) {
	at := slotPBN(slot)
	encodeSlot(img.blocks[(at - logBase).Offset():][:slotSize], at, seq, 0, records)
	delete(img.errs, at) // one copy is enough
}

// find returns a sound copy of the block numbered seq, or nil.
func (img logImage) find(slot int, seq sequence) []byte {
	for at := slotPBN(slot); at < slotPBN(slot+1); at++ {
		block := img.block(at)
		if img.errs[at] == nil && sequence(BlockGeneration(block)) == seq && verify(block, kindLog, at) == nil {
			return block
		}
	}
	return nil
}

// end returns the first block after the checkpoint that is missing, and an error
// if neither of its copies could be read.
func (l *logRing) end(img logImage) (sequence, error) {
	seq := l.oldest
	for ; seq < l.oldest+sequence(len(l.slots)); seq++ {
		if img.find(l.slot(seq), seq) != nil {
			continue
		}
		if at := slotPBN(l.slot(seq)); img.errs[at] != nil && img.errs[at+1] != nil {
			return seq, fmt.Errorf("read the log at block %d: %w", at, img.errs[at])
		}
		break
	}
	return seq, nil
}

// scan passes take the records after the checkpoint, up to the first block that
// is missing. That is the log's end, or a torn write, which no flush
// acknowledged, unless a later block says that it had been synced. Then the log
// is damaged, as it is if take refuses a record. If a part of a torn write has
// survived, torn is the block that has not.
func (l *logRing) scan(img logImage, take func(record) bool) (torn PBN, err error) {
	seq, end := l.oldest, l.oldest+sequence(len(l.slots))
	last, unreadable := l.end(img)
	for ; seq < last; seq++ {
		block := img.find(l.slot(seq), seq)
		count := le.Uint32(block[countOffset:])
		if count > recordsPerBlock {
			return 0, damaged(kindLog, slotPBN(l.slot(seq)), fmt.Sprintf("%d records", count))
		}
		for i := range int(count) {
			r := decodeRecord(block[recordsOffset+i*recordSize:])
			if !take(r) {
				return 0, damaged(kindLog, slotPBN(l.slot(seq)), fmt.Sprintf("record %d is impossible: %+v", i, r))
			}
		}
	}
	if seq == end || unreadable != nil {
		return 0, unreadable
	}

	missing := slotPBN(l.slot(seq))
	for later := seq + 1; later < end; later++ {
		block := img.find(l.slot(later), later)
		if block == nil {
			continue
		}
		if sequence(le.Uint64(block[durableOffset:])) > seq {
			return 0, damaged(kindLog, missing, "both copies are lost, and later flushes follow it")
		}
		torn = missing
	}
	return torn, nil
}
