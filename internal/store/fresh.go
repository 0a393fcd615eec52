package store

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/thinbd/thinbd/internal/base/aligned"
)

// maxFresh is the most new blocks that a flush can have and still take one sync. Beyond
// that, a second sync costs little beside the data.
const maxFresh = 256

// fresh is what lets a flush take one sync. Its log block carries a checksum of
// each block of data that it maps, so recovery can tell whether that arrived.
//
// Recovery checks only the last block of the log, since any later one shows that
// the sync had ended. Until there is such a block, the flush is unconfirmed, and its
// data must stay as it is: an overwrite would make it look as if it had never arrived.
type fresh struct {
	watched atomic.Bool // sums or unconfirmed has something

	mu   sync.Mutex // guards the rest; it comes after all other locks
	sums map[PBN]uint32
	// spilt says that nothing is vouched for until the next round: there is too much,
	// or no flush has come since the open.
	spilt       bool
	unconfirmed []unconfirmed
	proof       []uint32 // room for what claim returns
}

// unconfirmed is data whose checksums are in a block of the log.
type unconfirmed struct {
	Run
	seq sequence
}

func (f *fresh) unlock() {
	f.watched.Store(len(f.sums)+len(f.unconfirmed) > 0)
	f.mu.Unlock()
}

func (f *fresh) forget(r Run) {
	for p := r.PBN; p < r.end() && len(f.sums) > 0; p++ {
		delete(f.sums, p)
	}
}

// Vouch is told of data that has been written to blocks from Allocate, before it is logged.
func (s *Store) Vouch(at PBN, data []byte) {
	f, r := &s.fresh, Run{at, Blocks(len(data) / blockSize)}
	f.mu.Lock()
	defer f.unlock()
	if f.spilt = f.spilt || len(f.sums)+int(r.Len) > maxFresh; f.spilt {
		clear(f.sums)
		return
	}
	f.forget(r)
	for block := range slices.Chunk(data, blockSize) {
		if !aligned.IsZero(block) { // or a block that never arrived, or was freed, would pass
			f.sums[at] = dataSum(block)
		}
		at++
	}
}

// claim returns the checksums for a block of the log, if it can hold them and there is one
// for all of its data. That data is unconfirmed from then on. The caller holds syncMu.
func (f *fresh) claim(seq sequence, records []record) (proof []uint32, ok bool) {
	f.mu.Lock()
	defer f.unlock()
	f.proof = f.proof[:0]
	for _, r := range records {
		if r.kind == recordReserve { // the host must have allocated it first
			return nil, false
		}
		for p := r.PBN; r.kind == recordMap && p < RunOf(r.Extent).end(); p++ {
			sum, ok := f.sums[p]
			if !ok {
				return nil, false
			}
			f.proof = append(f.proof, sum)
		}
	}
	if !fitsInLogBlock(len(records), len(f.proof)) {
		return nil, false
	}
	for _, r := range records {
		if r.kind == recordMap {
			f.forget(RunOf(r.Extent))
			f.unconfirmed = append(f.unconfirmed, unconfirmed{RunOf(r.Extent), seq})
		}
	}
	return f.proof, true
}

// restart is for a round that syncs its data first, and so needs no checksum.
func (f *fresh) restart() {
	f.mu.Lock()
	defer f.unlock()
	clear(f.sums)
	f.spilt = false
}

// confirmBefore is told that the log is durable up to and with the block seq.
func (f *fresh) confirmBefore(seq sequence) {
	f.mu.Lock()
	defer f.unlock()
	f.unconfirmed = slices.DeleteFunc(f.unconfirmed, func(u unconfirmed) bool { return u.seq < seq })
}

// withdraw stops vouching for r, and returns the block of the log that still does, if any.
func (f *fresh) withdraw(r Run) (seq sequence, unconfirmed bool) {
	if !f.watched.Load() {
		return 0, false
	}
	f.mu.Lock()
	defer f.unlock()
	f.forget(r)
	for _, u := range f.unconfirmed {
		if u.overlaps(r) {
			seq, unconfirmed = u.seq, true
		}
	}
	return seq, unconfirmed
}

func runAt(off, length int64) Run {
	return Run{PBN(off / blockSize), Blocks(blocksIn(off+length) - PBN(off/blockSize))}
}

// TryOverwrite is Overwrite if that needs no sync, and otherwise returns false.
func (s *Store) TryOverwrite(off, length int64) bool {
	_, unconfirmed := s.fresh.withdraw(runAt(off, length))
	return !unconfirmed
}

// Overwrite must come before a write to bytes of the store that a map has. If the
// last flush has vouched for them, Overwrite first confirms that flush, which takes a sync.
func (s *Store) Overwrite(off, length int64) error {
	seq, unconfirmed := s.fresh.withdraw(runAt(off, length))
	if !unconfirmed {
		return nil
	}
	s.mu.Lock()
	if s.log.head == seq+1 && s.log.open == 0 { // syncRound has left a slot for it
		s.record(record{kind: recordConfirm})
	}
	s.mu.Unlock()
	return s.shareRound()
}
