package store

const (
	// longRun is the shortest free run that is worth searching for.
	longRun Blocks = 16
	// maxProbes bounds one search of fragmented space. The next goes on from there.
	maxProbes = 1024
)

// allocator chooses blocks. It takes the lowest that will do, so that a file
// stays short, and keeps out of the windows that window.go sets aside.
type allocator struct {
	taken bitset // everything that may not be handed out
	top   PBN    // the block after the last one taken
	// limit bounds both the blocks that are handed out and how many are taken.
	// The two differ once a capacity has been lowered below blocks in use.
	limit PBN
	// Outside windows, no free block lies below lowest, and no long run starts
	// below lowestLong.
	lowest, lowestLong PBN

	windows [maxWindows]window
	clock   uint64 // counts the calls of place
}

func (a *allocator) take(r Run) {
	a.taken.add(r)
	a.top = max(a.top, r.end())
}

func (a *allocator) put(r Run) {
	a.taken.remove(r)
	a.top = a.taken.endBelow(a.top)
	a.rewind(r.PBN)
	a.closeWindows(r)
}

// rewind makes searches look again at p and its neighbours.
func (a *allocator) rewind(p PBN) {
	a.lowest = min(a.lowest, p)
	a.lowestLong = min(a.lowestLong, p-min(p, PBN(longRun-1)))
}

// room returns how many more blocks may be taken.
func (a *allocator) room() Blocks { return Blocks(a.limit) - min(a.taken.count, Blocks(a.limit)) }

// pack takes up to n contiguous blocks, the lowest there are; none only if the
// store is full.
func (a *allocator) pack(n Blocks) Run {
	r := a.lowestRun(min(n, a.room()))
	if r.Len > 0 {
		a.take(r)
	}
	return r
}

// lowestRun finds up to n free blocks, and closes the windows if only they have any.
func (a *allocator) lowestRun(n Blocks) Run {
	r := a.freeRun(a.lowest, n)
	if r.Len == 0 {
		a.closeWindows(everything)
		r = a.freeRun(a.lowest, n)
	}
	a.lowest = r.PBN
	return r
}

// find is lowestRun for data. It passes over short runs, but lengthens a file
// to avoid them only while less than a quarter of that file is free.
func (a *allocator) find(n Blocks) Run {
	if n >= longRun {
		compact := 4*a.taken.count > 3*Blocks(a.top)
		if r := a.lowestLongRun(n); r.Len >= longRun && (r.PBN < a.top || compact) {
			return r
		}
	}
	return a.lowestRun(n)
}

func (a *allocator) lowestLongRun(n Blocks) Run {
	for range maxProbes {
		r := a.freeRun(a.lowestLong, n)
		if r.Len == 0 || r.Len >= longRun {
			a.lowestLong = r.PBN
			return r
		}
		a.lowestLong = r.end()
	}
	return a.freeRun(a.top, n)
}

// freeRun returns the first free blocks at or after from that lie in no window.
func (a *allocator) freeRun(from PBN, n Blocks) Run {
	for {
		start := a.taken.next(from, a.limit, false)
		w := a.windowAfter(start)
		if w.PBN > start {
			end := min(start+PBN(n), a.limit, w.PBN)
			return Run{start, Blocks(a.taken.next(start, end, true) - start)}
		}
		from = w.end()
	}
}
