package volume

import (
	"sync"

	"github.com/thinbd/thinbd/internal/base/aio"
	"github.com/thinbd/thinbd/mapping"
)

// batch is the next few pieces of a read. Those that are neighbours in the
// volume are fetched as one run, even if holes part them on the disk. The runs
// land end to end at the start of the buffer, and spread then makes room for the holes.
type batch struct {
	pieces []piece
	runs   []aio.Read
	found  []mapping.Mapping // see room
	into   []byte            // the rest of the read
	length int64             // of all the pieces
	packed int64             // of those that are not holes
}

var batches = sync.Pool{New: func() any {
	return &batch{pieces: make([]piece, 0, aio.MaxReads), runs: make([]aio.Read, 0, aio.MaxReads), found: make([]mapping.Mapping, aio.MaxReads)}
}}

func getBatch() *batch { return batches.Get().(*batch) }

func (b *batch) release() {
	b.begin(nil)
	batches.Put(b)
}

func (b *batch) begin(into []byte) {
	clear(b.runs)
	*b = batch{pieces: b.pieces[:0], runs: b.runs[:0], found: b.found, into: into}
}

// wants returns how many more bytes the next piece may have; 0 if the batch is complete.
func (b *batch) wants() int64 {
	if len(b.pieces) == aio.MaxReads {
		return 0
	}
	return int64(len(b.into)) - b.length
}

// room returns where a lookup can put as many mappings as the batch can still take.
func (b *batch) room() []mapping.Mapping { return b.found[:aio.MaxReads-len(b.pieces)] }

func (b *batch) add(pc piece) {
	b.pieces = append(b.pieces, pc)
	b.length += pc.length
	if pc.hole {
		return
	}
	if last := len(b.runs) - 1; last < 0 || b.runs[last].Off+int64(len(b.runs[last].Into)) != pc.at {
		b.runs = append(b.runs, aio.Read{Into: b.into[b.packed:b.packed], Off: pc.at})
	}
	run := &b.runs[len(b.runs)-1]
	run.Into = run.Into[:int64(len(run.Into))+pc.length]
	b.packed += pc.length
}

// spread moves the fetched data to its place, and zeroes the holes.
func (b *batch) spread() {
	from, to := b.packed, b.length
	for i := len(b.pieces) - 1; from < to; i-- {
		pc := b.pieces[i]
		if to -= pc.length; pc.hole {
			clear(b.into[to : to+pc.length])
		} else {
			from -= pc.length
			copy(b.into[to:], b.into[from:from+pc.length])
		}
	}
}
