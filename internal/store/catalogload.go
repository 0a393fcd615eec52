package store

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	"github.com/thinbd/thinbd/internal/base/aligned"
)

// catalogReaders is how many blocks of the catalog an open reads at once.
const catalogReaders = 16

// catalogLoader reads the catalog of a checkpoint.
type catalogLoader struct {
	*Store
	gen Generation
	mu  sync.Mutex // guards Store.found and Store.catalog.rewrite
}

// loadCatalog fills in the places, and the records of Findings.
func (s *Store) loadCatalog(sb *superblock, gen Generation) {
	if sb.Version == 1 {
		s.found.Catalog = []Record{sb.version1Disk()}
		s.catalog.growth, s.catalog.rewrite[0] = catalogCost(1), true
		return
	}
	l, c := catalogLoader{Store: s, gen: gen}, &s.catalog
	c.indexes = sb.Catalog
	var numbers []PageNumber
	block := aligned.Make(catalogCopies * blockSize)
	for i, index := range c.indexes {
		first := PageNumber(i * pagesPerIndex)
		if !index.exists() || !l.read(block, kindCatalogIndex, index, first) {
			continue
		}
		c.pages[i] = make([]place, pagesPerIndex)
		for j := range c.pages[i] {
			raw := block[BodyStart+j*placeSize:]
			c.pages[i][j] = place{[...]PBN{PBN(le.Uint64(raw)), PBN(le.Uint64(raw[8:]))}, Generation(le.Uint64(raw[16:]))}
			if c.pages[i][j].exists() {
				numbers = append(numbers, first+PageNumber(j))
			}
		}
	}
	c.each(func(PBN, PageNumber) { c.blocks++ })
	if len(numbers) == 0 {
		return
	}

	s.found.Catalog = make([]Record, (numbers[len(numbers)-1] + 1).First())
	var readers sync.WaitGroup
	for part := range slices.Chunk(numbers, len(numbers)/catalogReaders+1) {
		readers.Go(func() {
			block := aligned.Make(catalogCopies * blockSize)
			for _, number := range part {
				l.loadPage(block, number)
			}
		})
	}
	readers.Wait()
}

func (l *catalogLoader) loadPage(block []byte, number PageNumber) {
	p := l.catalog.pages[number/pagesPerIndex][number%pagesPerIndex]
	if !l.read(block, kindCatalogPage, p, number) {
		return
	}
	records := l.found.Catalog[number.First():][:RecordsPerPage]
	for i := range records {
		if why := records[i].decode(block[BodyStart+i*catalogRecordSize:], l.gen); why != "" {
			clear(records)
			l.lose(damaged(kindCatalogPage, p.At[0], fmt.Sprintf("record %d: %s", i, why)))
			return
		}
	}
}

// read reports whether it has left a sound copy at the start of blocks. If the
// other is damaged, the next checkpoint writes the given page, which mends it.
func (l *catalogLoader) read(blocks []byte, kind blockKind, p place, mend PageNumber) bool {
	var errs [catalogCopies]error
	for i, at := range p.At {
		if at < l.fixed.firstFree() || at >= l.fixed.End {
			l.lose(damaged(kind, at, "no such block"))
			return false
		}
		errs[i] = readGeneration(l.dev, blocks[i*blockSize:][:blockSize], kind, at, p.Gen)
	}
	switch {
	case errs[0] != nil && errs[1] != nil:
		l.lose(fmt.Errorf("%w, and its copy at block %d is unusable too", errs[0], p.At[1]))
		return false
	case errs[0] != nil:
		copy(blocks, blocks[blockSize:])
	}
	if err := cmp.Or(errs[:]...); err != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.found.Harmless = append(l.found.Harmless, fmt.Errorf("%w, so its copy was used", err))
		l.catalog.rewrite[mend] = true
	}
	return true
}

func (l *catalogLoader) lose(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.found.CatalogErr = cmp.Or(l.found.CatalogErr, err)
}
