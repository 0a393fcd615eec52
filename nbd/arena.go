package nbd

import (
	"slices"
	"sync"
)

// buffer is a piece of an arena. The zero buffer is empty. Its data may be
// shortened, since the capacity tells what to give back.
type buffer struct {
	data   []byte
	start  int
	lender *pool // nil if it is from the connection's own arena
}

// span is the free range [start, end) of an arena.
type span struct{ start, end int }

// arena hands out block-aligned buffers from one mapping. It takes the lowest
// address that fits, so a light load stays within a few warm pages. The
// mapping is outside the Go heap, where the collector's headroom would double
// its cost.
type arena struct {
	mem  []byte
	free []span // in order; no two touch
}

func newArena(size int) (*arena, error) {
	mem, err := mapMemory(size)
	if err != nil {
		return nil, err
	}
	return &arena{mem: mem, free: []span{{0, size}}}, nil
}

func roundUp(n int) int { return (n + blockSize - 1) &^ (blockSize - 1) }

func (a *arena) take(n int) (buffer, bool) {
	size := roundUp(n)
	for i, s := range a.free {
		if s.end-s.start < size {
			continue
		}
		if a.free[i].start += size; a.free[i].start == s.end {
			a.free = slices.Delete(a.free, i, i+1)
		}
		return buffer{data: a.mem[s.start : s.start+n : s.start+n], start: s.start}, true
	}
	return buffer{}, false
}

func (a *arena) give(b buffer) {
	s := span{b.start, b.start + roundUp(cap(b.data))}
	first, _ := slices.BinarySearchFunc(a.free, s.start, func(f span, start int) int { return f.start - start })
	last := first
	if last < len(a.free) && a.free[last].start == s.end {
		s.end = a.free[last].end
		last++
	}
	if first > 0 && a.free[first-1].end == s.start {
		first--
		s.start = a.free[first].start
	}
	a.free = slices.Replace(a.free, first, last, s)
}

func (a *arena) unused() bool {
	return len(a.free) == 1 && a.free[0] == span{0, len(a.mem)}
}

func (a *arena) close() { unmapMemory(a.mem) }

// pool is an arena that all connections borrow from. Nobody waits for it.
type pool struct {
	size int

	mu    sync.Mutex // guards arena; taken after conn.mu
	arena *arena     // mapped on demand
}

func (p *pool) take(n int) (buffer, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.arena == nil {
		a, err := newArena(p.size)
		if err != nil {
			return buffer{}, false // the connection's own memory will do
		}
		p.arena = a
	}
	b, ok := p.arena.take(n)
	if ok {
		b.lender = p
	}
	return b, ok
}

func (p *pool) give(b buffer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.arena.give(b)
}

// shrink returns the pool's memory to the kernel if none of it is on loan.
func (p *pool) shrink() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.arena != nil && p.arena.unused() {
		p.arena.close()
		p.arena = nil
	}
}
