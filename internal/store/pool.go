package store

import "github.com/thinbd/thinbd/internal/base/aligned"

const (
	// poolStreak is how many small flushes in a row it takes to fill the pool.
	poolStreak = 16
	// poolWrite is the longest write that counts as small.
	poolWrite Blocks = 16
	// The pool gets poolFill blocks whenever it has fewer than poolLow.
	poolFill, poolLow Blocks = 256, 64
	// poolMargin is how much room the volume and its host must have left.
	poolMargin = 64 * poolFill
)

// pool is blocks that the host has allocated and zeros have been written to. To
// sync a first write to one, the host's file system need not change its own records.
// They are in the state "allocated" of the package comment, so a crash frees them.
type pool struct {
	runs    []Run
	streak  int
	filling bool
	drawn   bool // since ShedIdlePool last looked
}

func (p *pool) size() (n Blocks) {
	for _, r := range p.runs {
		n += r.Len
	}
	return n
}

// draw takes up to n blocks; none if the pool is empty.
func (p *pool) draw(n Blocks) Run {
	if len(p.runs) == 0 {
		return Run{}
	}
	first := &p.runs[0]
	r := Run{first.PBN, min(n, first.Len)}
	if *first = (Run{r.end(), first.Len - r.Len}); first.Len == 0 {
		p.runs = append(p.runs[:0], p.runs[1:]...)
	}
	p.drawn = true
	return r
}

// noteFlush is told how many blocks a flush has vouched for.
func (p *pool) noteFlush(oneSync bool, blocks int) {
	if !oneSync {
		p.streak /= 2 // a checkpoint or a new map page causes one now and then
	} else if blocks > 0 {
		p.streak = min(p.streak+1, 4*poolStreak)
	}
}

// fillPool follows a flush. It is only for speed, so it gives up on any error.
func (s *Store) fillPool() {
	p := &s.pool
	s.mu.Lock()
	defer s.mu.Unlock()
	if p.streak < poolStreak || p.filling || p.size() >= poolLow || s.host.fixed || s.frugal > 0 || s.space.room() < poolMargin {
		return
	}
	p.filling = true
	defer func() { p.filling = false }()
	s.mu.Unlock()
	tight := s.host.Lacks(poolMargin.Bytes())
	s.mu.Lock()
	r := s.space.find(min(poolFill, s.space.room()))
	if tight || r.Len < poolWrite {
		p.streak = 0
		return
	}
	s.space.take(r)
	err := s.handOut(r)
	s.mu.Unlock()
	filled := err == nil && aligned.WriteZeros(s.dev, r.PBN.Offset(), r.Len.Bytes()) == nil
	if !filled && s.Err() == nil {
		_ = s.punch(r) // as in Abandon
	}
	s.mu.Lock()
	if !filled || r.end() > s.space.limit {
		s.space.put(r)
		p.streak = 0
		return
	}
	p.runs = appendRun(p.runs, r)
	s.notify()
}

// ShedIdlePool frees the pool if nothing has drawn on it since the last call.
func (s *Store) ShedIdlePool() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.pool.drawn {
		s.shedPool()
	}
	s.pool.drawn = false
}

// shedPool frees the pool. The store does so whenever it or its host refuses a
// block, so that the next try can have these. The caller holds s.mu.
func (s *Store) shedPool() {
	for _, r := range s.pool.runs {
		s.space.release(r)
		s.untidy = true
		s.notify()
	}
	s.pool.runs, s.pool.streak = nil, 0
}
