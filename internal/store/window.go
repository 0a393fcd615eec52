package store

// A sequential writer should get long extents even though its requests arrive
// out of order, or mixed with other writers'. So every first write goes into a
// window: a range of a disk, and a range of the store that is set aside for
// it, block for block. A window is at first just one write long. A write that
// lands close behind a well-filled window opens a longer one, which continues it.
//
// Windows exist only in memory and take no space. What a closed one has left
// unfilled is free for others.
const (
	maxWindows = 32
	// A window that continues another is this many times as long as what was
	// written there, within these bounds.
	windowGrowth        = 16
	minWindow    Blocks = 128
	maxWindow    Blocks = 16384 // 64 MiB
	// windowGrace is by how many writes such a window outlasts the others.
	windowGrace = 2 * maxWindows
)

// everything holds every block that a store can have.
var everything = Run{0, Blocks(MaxPBN)}

type window struct {
	Extent        // empty if the window is closed
	filled Blocks // how much of it has been handed out
	worth  uint64 // the window with the least is closed first
}

// successor returns the length of the window that continues w for a write at
// lbn, beyond it, or 0 if that write is no part of w's stream.
func (w *window) successor(lbn LBN) Blocks {
	skipped, gap := w.Len-w.filled, Blocks(lbn-w.End())
	// Short writes with gaps between them are a stride, and are better packed.
	if w.filled <= skipped || gap > 0 && w.filled < longRun {
		return 0
	}
	if length := min(max(windowGrowth*(w.filled-skipped), minWindow), maxWindow); gap < length/2 {
		return length
	}
	return 0
}

func (w *window) run() Run { return RunOf(w.Extent) }

// blockFor returns the place in w of a block that it covers.
func (w *window) blockFor(lbn LBN) PBN { return w.PBN + PBN(lbn-w.LBN) }

// place takes up to n contiguous blocks for the data at lbn; none only if the
// store is full.
func (a *allocator) place(lbn LBN, n Blocks) Run {
	if n = min(n, a.room()); n == 0 {
		return Run{}
	}
	w := a.windowFor(lbn, n)
	start := w.blockFor(lbn)
	r := a.taken.nextRun(start, min(start+PBN(n), w.run().end()), false)
	a.take(r)

	a.clock++
	w.filled, w.worth = w.filled+r.Len, a.clock
	if w.Len > r.Len {
		w.worth += windowGrace
	}
	return r
}

// windowFor returns a window in which the block for lbn is free. The store is not full.
func (a *allocator) windowFor(lbn LBN, n Blocks) *window {
	var covering *window
	want, oldest := Extent{LBN: lbn, Len: n}, &a.windows[0]
	for i := range a.windows {
		w := &a.windows[i]
		switch {
		case lbn >= w.End():
			if length := w.successor(lbn); length > want.Len {
				want = Extent{LBN: w.End(), Len: length}
			}
		case lbn >= w.LBN && (covering == nil || w.Len > covering.Len) && !a.taken.hasAny(Run{w.blockFor(lbn), 1}):
			covering = w
		}
		if w.worth < oldest.worth {
			oldest = w
		}
	}
	if covering != nil {
		return covering
	}

	// Writers that share out a disk do so at round offsets, and a window that
	// crossed one would never be filled.
	boundary := lbn - lbn%LBN(maxWindow) + LBN(maxWindow)
	a.closeWindow(oldest)
	r := a.find(min(want.Len, Blocks(boundary-want.LBN)))
	if r.Len <= Blocks(lbn-want.LBN) {
		want.LBN = lbn
	}
	*oldest = window{Extent: Extent{LBN: want.LBN, PBN: r.PBN, Len: r.Len}}
	return oldest
}

// windowAfter returns the lowest window that ends after p, or one out of reach.
func (a *allocator) windowAfter(p PBN) Run {
	first := Run{MaxPBN + 1, 1}
	for i := range a.windows {
		if r := a.windows[i].run(); r.end() > p && r.PBN < first.PBN {
			first = r
		}
	}
	return first
}

// closeWindows closes those that overlap r.
func (a *allocator) closeWindows(r Run) {
	for i := range a.windows {
		if w := &a.windows[i]; w.run().overlaps(r) {
			a.closeWindow(w)
		}
	}
}

func (a *allocator) closeWindow(w *window) {
	if w.filled < w.Len {
		a.rewind(a.taken.next(w.PBN, w.run().end(), false))
	}
	*w = window{}
}
