package store

import (
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/aligned"
)

// A witness is the checksum of a block that was written lately. The tail's
// records are worth something only if the device still has what the dead process
// wrote, and nothing but the data can show that: a device can be restored from a
// copy, its file system can drop its cache, and a sync can fail in the instant
// of the kill. So the next open reads the witnessed blocks from the medium.
//
// A witness is one word in a table, and a newer one takes its place. There are two
// tables, and each sync turns to the other. So the writes that follow a hanging
// sync do not displace the witnesses of those that it may be losing.
//
//	63           37      34     31         0
//	┌────────────┬───────┬──────┬──────────┐
//	│ PBN ÷ 512  │ first │ last │ checksum │ of the sectors from first to last
//	└────────────┴───────┴──────┴──────────┘
const (
	witnessTables     = 2
	witnessesPerTable = 512
	witnessBytes      = witnessTables * witnessesPerTable * 8
	// witnessesPerWrite bounds what a long write costs.
	witnessesPerWrite = 16
	// witnessReaders is how many blocks an open reads at once.
	witnessReaders = 16

	sectorSize  = 512
	checksumLen = 31 // bits
)

// dataSum tells one block of data from another. A CRC would not do: all blocks
// that end in their own CRC, as metadata does here and in guests, have the same one.
func dataSum(data []byte) uint32 { return uint32(xxhash.Sum64(data)) }

// witness is 0 where there is none.
type witness uint64

func newWitness(p PBN, first int, sectors []byte) witness {
	last := first + len(sectors)/sectorSize - 1
	where := uint64(p/witnessesPerTable)<<6 | uint64(first<<3|last)
	return witness(where<<checksumLen | uint64(dataSum(sectors)>>1))
}

// witnessPlace spreads blocks over a table, also those that lie a power of two apart.
func witnessPlace(p PBN) int { return int((p + p/witnessesPerTable*167) % witnessesPerTable) }

// block undoes witnessPlace.
func (w witness) block(place int) PBN {
	high := PBN(w >> (checksumLen + 6))
	return high*witnessesPerTable + (PBN(place)-high*167)%witnessesPerTable
}

func (w witness) agrees(p PBN, block []byte) bool {
	first, last := int(w>>(checksumLen+3)&7), int(w>>checksumLen&7)
	return first <= last && w == newWitness(p, first, block[first*sectorSize:(last+1)*sectorSize])
}

func (t *tail) witness(table, place int) *atomic.Uint64 {
	return t.at(TailHeadSize + 8*(table*witnessesPerTable+place))
}

// turn comes before each sync.
func (t *tail) turn() {
	if t != nil {
		t.turns.Add(1)
	}
}

// forget drops the witnesses of the blocks in [start, end), before they change.
func (t *tail) forget(start, end PBN) {
	for p := start; p < min(end, start+witnessesPerTable); p++ {
		place := witnessPlace(p)
		if end-start > witnessesPerTable {
			place = int(p - start) // it is quicker to look at them all
		}
		for table := range witnessTables {
			word := t.witness(table, place)
			if w := witness(word.Load()); w != 0 && start <= w.block(place) && w.block(place) < end {
				word.CompareAndSwap(uint64(w), 0) // unless another block has just taken its place
			}
		}
	}
}

// attest notes that the device has taken data at off.
func (t *tail) attest(data []byte, off int64) {
	start, end := PBN(off/blockSize), blocksIn(off+int64(len(data)))
	table := int(t.turns.Load() % witnessTables)
	for p := start; p < end; p += (end - start + witnessesPerWrite - 1) / witnessesPerWrite {
		from := (max(off, p.Offset()) + sectorSize - 1) / sectorSize * sectorSize
		to := min(off+int64(len(data)), (p+1).Offset()) / sectorSize * sectorSize
		if from < to {
			w := newWitness(p, int(from-p.Offset())/sectorSize, data[from-off:to-off])
			t.witness(table, witnessPlace(p)).Store(uint64(w))
		}
	}
}

// corroborated reports whether dev agrees with every witness.
func (t *tail) corroborated(dev backing.Device) bool {
	var readers sync.WaitGroup
	var refuted atomic.Bool
	for reader := range witnessReaders {
		readers.Go(func() {
			block := aligned.Make(blockSize)
			for i := reader; i < witnessTables*witnessesPerTable && !refuted.Load(); i += witnessReaders {
				place := i % witnessesPerTable
				w := witness(t.witness(i/witnessesPerTable, place).Load())
				if p := w.block(place); w != 0 && (readAll(dev, block, p.Offset()) != nil || !w.agrees(p, block)) {
					refuted.Store(true)
				}
			}
		})
	}
	readers.Wait()
	return !refuted.Load()
}

// witnessedDevice keeps a tail's witnesses true.
type witnessedDevice struct {
	backing.Device
	tail *tail
}

// watch has t witness every later change to the store's device.
func (s *Store) watch(t *tail) {
	s.tail, s.dev = t, witnessedDevice{s.dev, t}
	if setLength := s.host.setLength; setLength != nil {
		s.host.setLength = func(size int64) error {
			t.forget(PBN(size/blockSize), MaxPBN)
			return setLength(size)
		}
	}
}

func (d witnessedDevice) forget(off, length int64) {
	d.tail.forget(PBN(off/blockSize), blocksIn(off+length))
}

func (d witnessedDevice) WriteAt(p []byte, off int64) (int, error) {
	d.forget(off, int64(len(p)))
	n, err := d.Device.WriteAt(p, off)
	if err != nil {
		return n, err
	}
	d.tail.attest(p[:n], off)
	if end := off + int64(n); off%sectorSize != 0 || end%sectorSize != 0 {
		d.attestWhole(PBN(off / blockSize))
		d.attestWhole(PBN((end - 1) / blockSize))
	}
	return n, nil
}

// attestWhole is for a block that was written by less than a sector, which no kernel does.
func (d witnessedDevice) attestWhole(p PBN) {
	chunk := aligned.GetChunk()
	defer chunk.Release()
	if block := chunk[:blockSize]; readAll(d.Device, block, p.Offset()) == nil {
		d.tail.attest(block, p.Offset())
	}
}

func (d witnessedDevice) Allocate(off, length int64) error {
	d.forget(off, length)
	return d.Device.Allocate(off, length)
}

func (d witnessedDevice) Punch(off, length int64) error {
	d.forget(off, length)
	return d.Device.Punch(off, length)
}
