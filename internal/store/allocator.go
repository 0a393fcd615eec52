package store

// sizeClasses are the lengths of free run that the allocator searches for:
// any block, a run worth giving to a large write, and a stream's window.
var sizeClasses = [...]Blocks{classAny: 1, classLarge: 16, classWindow: windowBlocks}

const (
	classAny = iota
	classLarge
	classWindow

	// maxProbes bounds one search of fragmented space. The next goes on from there.
	maxProbes = 1024
)

// allocator chooses blocks. It packs them from the bottom of the store, so
// that a file stays short, and keeps out of the windows of streams.
type allocator struct {
	taken bitset // everything that may not be handed out
	limit PBN
	top   PBN // nothing from here on is taken or in a window
	// No free run of a class's size starts below its cursor, outside windows.
	cursors [len(sizeClasses)]PBN
	streams streams
}

// take marks blocks that were not chosen here.
func (a *allocator) take(r Run) {
	a.taken.add(r)
	a.top = max(a.top, r.end())
}

func (a *allocator) put(r Run) {
	a.taken.remove(r)
	a.rewind(r.PBN)
}

// rewind makes searches look again at p and its neighbours.
func (a *allocator) rewind(p PBN) {
	for class, size := range sizeClasses {
		a.cursors[class] = min(a.cursors[class], p-min(p, PBN(size-1)))
	}
}

// pack takes up to n contiguous blocks; none only if the store is full.
func (a *allocator) pack(n Blocks) Run {
	var r Run
	if n >= sizeClasses[classLarge] {
		r = a.search(classLarge, n)
	}
	if r.Len == 0 {
		r = a.search(classAny, n)
	}
	if r.Len == 0 {
		a.closeWindows()
		r = a.search(classAny, n)
	}
	if r.Len > 0 {
		a.take(r)
	}
	return r
}

// search finds a free run of at least the class's size and at most n blocks.
func (a *allocator) search(class int, n Blocks) Run {
	cursor := &a.cursors[class]
	for range maxProbes {
		r := a.freeRun(*cursor, n)
		if r.Len == 0 || r.Len >= sizeClasses[class] {
			*cursor = r.PBN
			return r
		}
		*cursor = r.end()
	}
	if r := a.freeRun(a.top, n); r.Len >= sizeClasses[class] {
		return r
	}
	return Run{}
}

// freeRun returns the first free blocks at or after from that lie in no window.
func (a *allocator) freeRun(from PBN, n Blocks) Run {
	for {
		start := a.taken.next(from, a.limit, false)
		window := a.streams.windowAfter(start)
		if window.PBN > start {
			end := min(start+PBN(n), a.limit, window.PBN)
			return Run{start, Blocks(a.taken.next(start, end, true) - start)}
		}
		from = window.end()
	}
}
