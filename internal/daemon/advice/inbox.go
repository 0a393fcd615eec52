package advice

import "sync"

const (
	// batchSize is how many accesses share the cost of waking the worker.
	batchSize = 4096
	inboxSize = 16 * batchSize
)

// access has the IDs of a leaf and of its parent, or 0 for none.
type access struct{ leaf, parent uint64 }

// inbox hands accesses from many requests to one taker.
type inbox struct {
	filled chan struct{} // a batch is waiting
	taken  []access      // the taker's, until it takes again

	mu      sync.Mutex // guards the rest, and is held only to append or swap
	waiting []access
	skipped uint64 // for want of room
}

func newInbox() *inbox {
	return &inbox{filled: make(chan struct{}, 1), taken: make([]access, 0, inboxSize), waiting: make([]access, 0, inboxSize)}
}

func (b *inbox) put(a access) {
	b.mu.Lock()
	n := len(b.waiting)
	if n < inboxSize {
		b.waiting = append(b.waiting, a)
	} else {
		b.skipped++
	}
	b.mu.Unlock()
	if n+1 == batchSize {
		b.wake()
	}
}

// putRun is put for count consecutive pages that have no parent.
func (b *inbox) putRun(first uint64, count int) {
	b.mu.Lock()
	n := len(b.waiting)
	kept := min(count, inboxSize-n)
	for i := range uint64(kept) {
		b.waiting = append(b.waiting, access{leaf: first + i})
	}
	b.skipped += uint64(count - kept)
	b.mu.Unlock()
	if n < batchSize && n+kept >= batchSize {
		b.wake()
	}
}

func (b *inbox) wake() {
	select {
	case b.filled <- struct{}{}:
	default:
	}
}

func (b *inbox) take() []access {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.taken, b.waiting = b.waiting, b.taken[:0]
	return b.taken
}

func (b *inbox) skips() uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.skipped
}
