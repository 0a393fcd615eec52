package store

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"hash/crc32"
	"sync/atomic"
	"unsafe"

	"github.com/thinbd/thinbd/internal/base/identity"
)

// The tail is a copy of the log's newest records, in memory that outlives the
// process but not the boot. The data that they map is in the host's cache
// already. So if only the process dies, the next open can finish the flush that
// nobody asked for, and no answered write is lost. A change pays for that with
// a few stores, and no system call.
//
//	0     16      32     64      4096        12288
//	┌─────┬───────┬──────┬───────┬───────────┬────────────────────────────────┐
//	│ run │ cause │ seal │ words │ witnesses │ for each slot of the log, in   │
//	└─────┴───────┴──────┴───────┴───────────┴─ 4096 bytes: a word, records ──┘
//
// The process can die between any two stores, so each step ends with the atomic
// store of one word, which has its own checksum.
const (
	// TailHeadSize is all of a tail that matters once its volume has been closed.
	TailHeadSize = blockSize
	// TailVoidAt is the offset of the word that is not 0 once a store has failed.
	TailVoidAt = tailWordsAt + 8*int(tailWords)

	tailCauseAt  = 16
	tailSealAt   = 32
	tailWordsAt  = 64
	tailValueLen = 40 // bits; the rest of a word is its checksum
)

func tailSize(logSlots int) int { return TailHeadSize + witnessBytes + logSlots*blockSize }

// tailWord names a word of the head.
type tailWord int

const (
	wordState   tailWord = iota
	wordGenLow           // the superblocks have a generation from this
	wordGenHigh          // to this
	wordDurable          // the log has every block before this one
	wordEnd              // and no block from this one on has a record
	tailWords
)

// The values of wordState.
const (
	tailNew   = 1 // a run is beginning, and its first checkpoint is yet to be made
	tailQuiet = 2 // the volume is being recovered, and its log has every change
	tailLive  = 3
)

// tail is that memory. A nil tail keeps nothing.
type tail struct {
	mem   []byte
	crc   uint32        // of the open block's records; guarded by Store.mu
	turns atomic.Uint32 // chooses the table for new witnesses
}

func (t *tail) run() RunID { return RunID(t.mem) }

func (t *tail) cause() identity.Cause {
	return identity.Cause(bytes.TrimRight(t.mem[tailCauseAt:tailSealAt], "\x00"))
}

func (t *tail) at(off int) *atomic.Uint64 { return (*atomic.Uint64)(unsafe.Pointer(&t.mem[off])) }

func (t *tail) word(w tailWord) *atomic.Uint64 { return t.at(tailWordsAt + 8*int(w)) }

// slot returns where a slot starts, which is where a tail with so many would end.
func (t *tail) slot(i int) int { return tailSize(i) }

// seal binds the run and its cause to one file or device, during one boot, and to this layout.
func (t *tail) seal(site Site) [sha256.Size]byte {
	return sha256.Sum256(fmt.Appendf(nil, "thinbd tail 1 %x %s", t.mem[:tailSealAt], site.Identity))
}

func (t *tail) sealedFor(site Site) bool {
	return t.seal(site) == [sha256.Size]byte(t.mem[tailSealAt:])
}

// checksum mixes a value with the run.
func (t *tail) checksum(value uint64) uint64 {
	return (value ^ le.Uint64(t.mem)) * 0x9e3779b97f4a7c15 >> tailValueLen
}

func (t *tail) pack(w tailWord, value uint64) uint64 {
	value &= 1<<tailValueLen - 1
	return t.checksum(uint64(w)<<tailValueLen|value)<<tailValueLen | value
}

func (t *tail) set(w tailWord, value uint64) {
	if t != nil {
		t.word(w).Store(t.pack(w, value))
	}
}

// get returns the value that is closest to near, since a word keeps only its low bits.
func (t *tail) get(w tailWord, near uint64) (value uint64, ok bool) {
	const unused = 64 - tailValueLen
	word := t.word(w).Load()
	return near + uint64(int64((word-near)<<unused)>>unused), word == t.pack(w, word)
}

// reset begins a run, for a volume whose checkpoint is gen.
func (t *tail) reset(c Continuity, gen Generation, site Site) {
	t.word(wordState).Store(0)
	clear(t.mem[:TailHeadSize+witnessBytes])
	copy(t.mem, c.Run[:])
	copy(t.mem[tailCauseAt:tailSealAt], c.Cause)
	seal := t.seal(site)
	copy(t.mem[tailSealAt:], seal[:])
	t.set(wordGenLow, uint64(gen))
	t.set(wordGenHigh, uint64(gen))
	t.set(wordState, tailNew)
}

// goLive follows the checkpoint that ends a recovery, after which the log is empty.
func (t *tail) goLive(start sequence) {
	t.set(wordDurable, uint64(start))
	t.set(wordEnd, uint64(start))
	t.set(wordState, tailLive)
}

// append copies the record that l is about to take. The caller holds Store.mu.
func (t *tail) append(l *logRing, r record) {
	if t == nil {
		return
	}
	if l.open == 0 {
		t.crc = uint32(t.checksum(uint64(l.head)))
	}
	slot := t.slot(l.slot(l.head))
	raw := t.mem[slot+8+l.open*recordSize:][:recordSize]
	r.encode(raw)
	t.crc = crc32.Update(t.crc, castagnoli, raw)
	t.at(slot).Store(uint64(l.open+1)<<32 | uint64(t.crc))
	if l.open == 0 {
		t.set(wordEnd, uint64(l.head+1))
	}
}

// records returns those of one block of the log, or nil if they are damaged.
func (t *tail) records(l *logRing, seq sequence) (records []record) {
	slot := t.slot(l.slot(seq))
	word := t.at(slot).Load()
	if word>>32 > recordsPerBlock {
		return nil
	}
	raw := t.mem[slot+8:][:word>>32*recordSize]
	if crc32.Update(uint32(t.checksum(uint64(seq))), castagnoli, raw) != uint32(word) {
		return nil
	}
	for ; len(raw) > 0; raw = raw[recordSize:] {
		records = append(records, decodeRecord(raw))
	}
	return records
}

// void says for good that answered writes may have been lost.
func (t *tail) void() {
	if t != nil {
		t.at(TailVoidAt).Store(1)
	}
}

func (t *tail) voided() bool { return t.at(TailVoidAt).Load() != 0 }
