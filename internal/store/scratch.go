package store

import (
	"bytes"
	"sync"
)

// scratch holds the map pages that a read-only store's replay changes, so that
// it never writes. They have addresses from MaxPBN on. Their number is bounded
// by the page budget of the run that wrote the log.
type scratch struct {
	mu    sync.Mutex // guards pages
	pages [][]byte   // nil until written
}

func (s *scratch) newPage() PBN {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pages = append(s.pages, nil)
	return MaxPBN + PBN(len(s.pages)-1)
}

func (s *scratch) write(at PBN, page []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pages[at-MaxPBN] = bytes.Clone(page)
}

func (s *scratch) read(at PBN, page []byte) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return at >= MaxPBN && at-MaxPBN < PBN(len(s.pages)) && copy(page, s.pages[at-MaxPBN]) > 0
}
