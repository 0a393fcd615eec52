package store

// A sequential writer should get one long extent even though its requests
// arrive out of order, or mixed with other writers'. So the allocator watches
// the regions of the disk that had first writes lately, and sets aside a
// window of the store for each one that is being written in order. A block of
// the region goes to the same offset in the window. Windows exist only in
// memory and take no space: when the store is otherwise full, they are closed.
const (
	windowBlocks = 16384 // 64 MiB
	maxStreams   = 32

	// A region has a stream after this many writes and blocks in a row, each
	// within reorderDepth of its own lengths from where the last one ended.
	streakWrites = 4
	streakBlocks = 32
	reorderDepth = 128

	// windowGrace is for how many allocations a stream outlasts other entries.
	windowGrace = 2 * maxStreams
	// windowSlack limits how far windows may stretch a file, beyond twice the
	// blocks in use.
	windowSlack = 16 * windowBlocks
)

type stream struct {
	region LBN // its first block
	next   LBN
	writes int
	blocks Blocks
	window PBN    // 0 if it has none
	worth  uint64 // the entry with the least is replaced first; 0 if unused
}

type streams struct {
	table [maxStreams]stream
	clock uint64
	off   bool // no windows are opened
}

// windowAfter returns the lowest window that ends after p, or one out of reach.
func (s *streams) windowAfter(p PBN) Run {
	first := Run{maxPBN + 1, windowBlocks}
	for i := range s.table {
		if w := s.table[i].window; w != 0 && w+windowBlocks > p {
			first.PBN = min(first.PBN, w)
		}
	}
	return first
}

func (s *streams) find(region LBN) *stream {
	for i := range s.table {
		if e := &s.table[i]; e.region == region && e.worth != 0 {
			return e
		}
	}
	return nil
}

func (s *streams) leastWorth() *stream {
	least := &s.table[0]
	for i := range s.table {
		if s.table[i].worth < least.worth {
			least = &s.table[i]
		}
	}
	return least
}

// place takes up to n contiguous blocks for the data at lbn; none only if the
// store is full.
func (a *allocator) place(lbn LBN, n Blocks) Run {
	s := a.observe(lbn, n)
	if s.window != 0 {
		offset := Blocks(lbn - s.region)
		start := s.window + PBN(offset)
		if end := a.taken.next(start, start+PBN(min(n, windowBlocks-offset)), true); end > start {
			r := Run{start, Blocks(end - start)}
			a.take(r)
			return r
		}
	}
	return a.pack(n)
}

// observe notes a first write and returns its region's entry.
func (a *allocator) observe(lbn LBN, n Blocks) *stream {
	region := lbn - lbn%windowBlocks
	s := a.streams.find(region)
	if s == nil {
		fresh := stream{region: region}
		if before := a.streams.find(region - windowBlocks); before != nil {
			fresh.next, fresh.writes, fresh.blocks = before.next, before.writes, before.blocks
		}
		s = a.streams.leastWorth()
		a.closeWindow(s)
		*s = fresh
	}

	if distance := max(lbn, s.next) - min(lbn, s.next); Blocks(distance) > reorderDepth*n {
		s.writes, s.blocks = 0, 0
	}
	s.next, s.writes, s.blocks = lbn+LBN(n), s.writes+1, s.blocks+n
	if s.window == 0 && s.writes >= streakWrites && s.blocks >= streakBlocks {
		a.openWindow(s)
	}

	a.streams.clock++
	s.worth = a.streams.clock
	if s.window != 0 {
		s.worth += windowGrace
	}
	return s
}

func (a *allocator) openWindow(s *stream) {
	if a.streams.off {
		return
	}
	r := a.search(classWindow, windowBlocks)
	if r.Len > 0 && Blocks(r.PBN) <= 2*a.taken.count+windowSlack {
		s.window, a.top = r.PBN, max(a.top, r.end())
	}
}

// forgoWindows is for a host that limits the length of a file.
func (a *allocator) forgoWindows() {
	a.streams.off = true
	a.closeWindows()
}

func (a *allocator) closeWindows() {
	for i := range a.streams.table {
		a.closeWindow(&a.streams.table[i])
	}
}

func (a *allocator) closeWindow(s *stream) {
	if s.window != 0 {
		a.rewind(a.taken.next(s.window, s.window+windowBlocks, false))
		s.window = 0
	}
}
