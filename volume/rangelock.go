package volume

import (
	"slices"
	"sync"

	"github.com/thinbd/thinbd/mapping"
)

// span is the blocks in [start, end).
type span struct{ start, end mapping.LBN }

// blocksOf returns the blocks that the given bytes touch.
func blocksOf(off, length int64) span {
	return span{mapping.LBN(off / blockSize), mapping.LBN((off + length + blockSize - 1) / blockSize)}
}

func (s span) len() mapping.Blocks { return mapping.Blocks(s.end - s.start) }

type lockMode bool

const (
	shared    lockMode = false
	exclusive lockMode = true
)

// rangeLock locks spans of blocks, in the order of asking. A request holds
// its span from its first lookup to its last I/O. So two writes cannot both
// find the same hole, and a block cannot be freed under a request that uses it.
//
// It is a plain list, since it holds only the requests in flight.
type rangeLock struct {
	mu    sync.Mutex // guards the rest, and every claim's blockers
	queue []*claim   // holders and waiters, oldest first
	idle  []*claim
}

type claim struct {
	span
	mode     lockMode
	blockers int // earlier claims that conflict with it
	granted  chan struct{}
}

func (c *claim) conflicts(s span, mode lockMode) bool {
	return (c.mode == exclusive || mode == exclusive) && c.start < s.end && s.start < c.end
}

func (l *rangeLock) lock(s span, mode lockMode) *claim {
	l.mu.Lock()
	blockers := l.conflicts(s, mode)
	c := l.enqueue(s, mode, blockers)
	l.mu.Unlock()
	if blockers > 0 {
		<-c.granted
	}
	return c
}

// tryLock returns nil if lock would wait.
func (l *rangeLock) tryLock(s span, mode lockMode) *claim {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.conflicts(s, mode) > 0 {
		return nil
	}
	return l.enqueue(s, mode, 0)
}

func (l *rangeLock) conflicts(s span, mode lockMode) (n int) {
	for _, c := range l.queue {
		if c.conflicts(s, mode) {
			n++
		}
	}
	return n
}

func (l *rangeLock) enqueue(s span, mode lockMode, blockers int) *claim {
	var c *claim
	if last := len(l.idle) - 1; last >= 0 {
		c, l.idle = l.idle[last], l.idle[:last]
	} else {
		c = &claim{granted: make(chan struct{}, 1)}
	}
	c.span, c.mode, c.blockers = s, mode, blockers
	l.queue = append(l.queue, c)
	return c
}

func (l *rangeLock) unlock(c *claim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.queue, c)
	l.queue = slices.Delete(l.queue, i, i+1)
	for _, later := range l.queue[i:] {
		if later.conflicts(c.span, c.mode) {
			if later.blockers--; later.blockers == 0 {
				later.granted <- struct{}{}
			}
		}
	}
	l.idle = append(l.idle, c)
}
