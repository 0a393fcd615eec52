package store

import (
	"errors"
	"fmt"
	"io"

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
	encodeSlot(img.blocks[(at - logBase).Offset():][:slotSize], at, seq, 0, records, nil)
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
func (l *logRing) scan(dev backing.Device, img logImage, take func(record) bool) (torn PBN, err error) {
	seq := l.oldest
	last, unreadable := l.end(img)
	followed, synced := l.beyond(img, last)
	for ; seq < last; seq++ {
		block := img.find(l.slot(seq), seq)
		records, proof, ok := decodeLogBlock(block)
		if !ok {
			return 0, damaged(kindLog, slotPBN(l.slot(seq)), "its counts are impossible")
		}
		if seq+1 == last && len(proof) > 0 && !followed {
			if records, err = arrived(dev, records, proof); err != nil {
				return 0, err
			}
		}
		for i, r := range records {
			if !take(r) {
				return 0, damaged(kindLog, slotPBN(l.slot(seq)), fmt.Sprintf("record %d is impossible: %+v", i, r))
			}
		}
	}
	switch missing := slotPBN(l.slot(last)); {
	case unreadable != nil || !followed:
		return 0, unreadable
	case synced:
		return 0, damaged(kindLog, missing, "both copies are lost, and later flushes follow it")
	default:
		return missing, nil
	}
}

// beyond reports whether any block after a missing one has been written, and whether
// one of them says that the missing one had been synced.
func (l *logRing) beyond(img logImage, missing sequence) (followed, synced bool) {
	for later := missing + 1; later < l.oldest+sequence(len(l.slots)); later++ {
		if block := img.find(l.slot(later), later); block != nil {
			followed, synced = true, synced || sequence(le.Uint64(block[durableOffset:])) > missing
		}
	}
	return followed, synced
}

// decodeLogBlock returns no proof, or 4 bytes of it for each block that the records map.
func decodeLogBlock(block []byte) (records []record, proof []byte, ok bool) {
	count, sums := le.Uint32(block[countOffset:]), le.Uint32(block[sumsOffset:])
	if count > recordsPerBlock || sums > maxFresh || !fitsInLogBlock(int(count), int(sums)) {
		return nil, nil, false
	}
	var mapped Blocks
	for i := range int(count) {
		r := decodeRecord(block[recordsOffset+i*recordSize:])
		if records = append(records, r); r.kind == recordMap {
			mapped += r.Len
		}
	}
	return records, block[recordsOffset+count*recordSize:][:4*sums], sums == 0 || Blocks(sums) == mapped
}

// arrived returns the records without the blocks whose data the device lacks. It
// goes block by block, since a recovery that was cut short may have reused one that
// a later record had replaced.
func arrived(dev backing.Device, records []record, proof []byte) (kept []record, err error) {
	block := aligned.Make(blockSize)
	for _, r := range records {
		if r.kind != recordMap || !RunOf(r.Extent).within(1, MaxPBN) {
			kept = append(kept, r)
			continue
		}
		for rest := r.Extent; rest.Len > 0; rest, proof = rest.After(1), proof[4:] {
			err := readAll(dev, block, rest.PBN.Offset())
			if err != nil && !errors.Is(err, io.ErrUnexpectedEOF) {
				return nil, fmt.Errorf("read the data of the last flush at block %d: %w", rest.PBN, err)
			}
			if err == nil && dataSum(block) == le.Uint32(proof) {
				kept = append(kept, record{recordMap, Extent{LBN: rest.LBN, PBN: rest.PBN, Len: 1}})
			}
		}
	}
	return kept, nil
}
