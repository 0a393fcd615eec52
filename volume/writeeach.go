package volume

import (
	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// maxTogether is how many first writes can go out in one call.
const maxTogether = 16

// TryWriteEach is TryWriteAt of data[i] at offsets[i] for each i, with the result
// in done[i]. The three slices must be equally long. The writes have no order among
// themselves. Those that get new blocks next to each other reach the host in one call.
func (d *Disk) TryWriteEach(data [][]byte, offsets []int64, done []bool) {
	clear(done)
	if !d.tryEnterToWrite() {
		return
	}
	defer d.volume.leave()
	var together neighbours
	for i, p := range data {
		c, first := d.tryLockToWrite(p, offsets[i])
		if c == nil {
			continue
		}
		e, ok := d.tryAllocate(first, p, offsets[i])
		if !ok {
			done[i] = d.writeFrom(first, p, offsets[i]) == nil
			d.ranges.unlock(c)
			continue
		}
		if !together.takes(e) {
			d.writeTogether(&together, data, done)
		}
		together.add(firstWrite{e, i, c})
	}
	d.writeTogether(&together, data, done)
}

// firstWrite is a write of TryWriteEach that has its new blocks, which may be too few for all of it.
type firstWrite struct {
	mapping.Extent
	index int
	claim *claim
}

// neighbours is first writes whose blocks follow each other.
type neighbours struct {
	writes [maxTogether]firstWrite
	n      int
	run    store.Run
}

func (n *neighbours) takes(e mapping.Extent) bool {
	return n.n < maxTogether && e.PBN == n.run.PBN+mapping.PBN(n.run.Len) && (n.run.Len+e.Len).Bytes() <= aligned.ChunkSize
}

func (n *neighbours) add(w firstWrite) {
	if n.n == 0 {
		n.run = store.Run{PBN: w.PBN}
	}
	n.writes[n.n] = w
	n.n++
	n.run.Len += w.Len
}

// tryAllocate finds blocks for a write of whole blocks, if it is short and all of it needs them.
func (d *Disk) tryAllocate(first piece, p []byte, off int64) (mapping.Extent, bool) {
	if !d.needsBlocks(first) || first.length < int64(len(p)) || len(p) > maxJoined {
		return mapping.Extent{}, false
	}
	if n, zeros := leadingRun(p, off); zeros || n < len(p) {
		return mapping.Extent{}, false
	}
	// A refusal is left to fillBlocks, which knows how to seek space.
	e, err := d.volume.store.Allocate(d.entry.Slot, mapping.LBN(off/blockSize), mapping.Blocks(len(p)/blockSize))
	return e, err == nil
}

// writeTogether is the rest of fillBlocks for each of the writes, which it unlocks and removes.
func (d *Disk) writeTogether(n *neighbours, data [][]byte, done []bool) {
	if n.n == 0 {
		return
	}
	chunk := aligned.GetChunk()
	defer chunk.Release()
	writes, all := n.writes[:n.n], chunk[:0]
	for _, w := range writes {
		all = append(all, data[w.index][:w.Len.Bytes()]...)
	}
	err := d.volume.writeAllocated(all, n.run.PBN)
	for _, w := range writes {
		done[w.index] = err == nil && d.mapNew(w.Extent) == nil && w.Len.Bytes() == int64(len(data[w.index]))
		d.ranges.unlock(w.claim)
	}
	n.n = 0
}
