package volume

// batchPieces bounds a batch, which lives on the stack.
const batchPieces = 32

// batch is the next few pieces of a read. Those that are neighbours in the
// volume are fetched as one run, even if holes part them on the disk.
type batch struct {
	pieces   [batchPieces]piece
	fetches  [batchPieces]run
	n, nRuns int
	length   int64 // of all the pieces
	packed   int64 // of those that are not holes
}

// run is one read of the volume. The runs of a batch land end to end at
// the start of the buffer, and spread then makes room for the holes.
type run struct {
	at, start, end int64
	done           bool
}

func (r run) of(p []byte) []byte { return p[r.start:r.end] }

// wants reports whether a read of n bytes has more for this batch.
func (b *batch) wants(n int) bool { return b.length < int64(n) && b.n < batchPieces }

func (b *batch) runs() []run { return b.fetches[:b.nRuns] }

func (b *batch) add(pc piece) {
	b.pieces[b.n] = pc
	b.n++
	b.length += pc.length
	if pc.hole {
		return
	}
	if last := b.nRuns - 1; last < 0 || b.fetches[last].at+b.fetches[last].end-b.fetches[last].start != pc.at {
		b.fetches[b.nRuns] = run{at: pc.at, start: b.packed}
		b.nRuns++
	}
	b.packed += pc.length
	b.fetches[b.nRuns-1].end = b.packed
}

// spread moves the fetched data to its place in p, and zeroes the holes.
func (b *batch) spread(p []byte) {
	from, to := b.packed, b.length
	for i := b.n - 1; from < to; i-- {
		pc := b.pieces[i]
		if to -= pc.length; pc.hole {
			clear(p[to : to+pc.length])
		} else {
			from -= pc.length
			copy(p[to:], p[from:from+pc.length])
		}
	}
}
