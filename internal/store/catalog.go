package store

import (
	"maps"
	"slices"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/aligned"
)

// The catalog is an array of records, in pages. The superblock lists index
// blocks, and each of those lists pages. A checkpoint writes the pages that
// have changed, and their index blocks, to new places. Each block is stored
// twice, since losing it would lose whole disks.
const (
	// RecordsPerPage is how many slots a page of the catalog has.
	RecordsPerPage = (BodyEnd - BodyStart) / catalogRecordSize
	// MaxSlots bounds the catalog: every slot has a lower number.
	MaxSlots = maxCatalogIndexes * pagesPerIndex * RecordsPerPage

	catalogCopies     = 2
	placeSize         = 24
	pagesPerIndex     = (BodyEnd - BodyStart) / placeSize
	maxCatalogIndexes = 150
)

// CatalogPage is the records of one page.
type CatalogPage [RecordsPerPage]Record

// PageNumber counts the pages of the catalog.
type PageNumber int

// PageOf returns the page that holds a slot.
func PageOf(slot Slot) PageNumber { return PageNumber(slot / RecordsPerPage) }

// First returns the page's first slot.
func (n PageNumber) First() Slot { return Slot(n) * RecordsPerPage }

// place says where a block of the catalog is. One that would be empty has none.
type place struct {
	At  [catalogCopies]PBN
	Gen Generation
}

func (p place) exists() bool { return p != place{} }

// catalogPlaces is where the last cut put the catalog.
type catalogPlaces struct {
	indexes [maxCatalogIndexes]place
	pages   [maxCatalogIndexes][]place // each is nil, or has pagesPerIndex
	blocks  int                        // of all those places
	// growth is the most blocks that a coming cut adds.
	growth int
	// rewrite holds pages that the next cut writes even if they have not changed.
	rewrite map[PageNumber]bool
}

// share returns how many reserved blocks let a checkpoint write all of the
// catalog, and the one after it too.
func (c *catalogPlaces) share() int { return c.blocks + 2*c.growth }

// catalogCost returns how many blocks so many pages take at most, with their index blocks.
func catalogCost(pages int) int { return catalogCopies * (pages + min(pages, maxCatalogIndexes)) }

// each calls visit with every block, and a page whose writing would move it.
func (c *catalogPlaces) each(visit func(PBN, PageNumber)) {
	for i, pages := range c.pages {
		for j, page := range slices.Concat(pages, c.indexes[i:i+1]) {
			if page.exists() {
				number := PageNumber(i*pagesPerIndex + j%pagesPerIndex)
				visit(page.At[0], number)
				visit(page.At[1], number)
			}
		}
	}
}

// CatalogGrowth returns the change that it takes to write records to so many
// pages, which may be new.
func CatalogGrowth(pages int, optional bool) Change {
	return Change{Pages: 2 * catalogCost(pages), Optional: optional}
}

// AdmitGrowth is Admit for a CatalogGrowth. It sets the blocks aside until a
// cut whose [State] says that it has the new records.
func (s *Store) AdmitGrowth(c Change) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.catalog.growth = 0
	err := s.awaitRoom(c)
	if err == nil {
		s.catalog.growth = c.Pages / 2
	}
	return err
}

// catalogImage is the changed parts of the catalog as of a cut, ready to be written.
type catalogImage []catalogBlock

type catalogBlock struct {
	place
	records *CatalogPage // for a page
	pages   []place      // for an index block
}

// catalogChanges returns the pages that a cut must write, in order.
func (s *Store) catalogChanges(changed []PageNumber) []PageNumber {
	s.mu.Lock()
	numbers := slices.AppendSeq(slices.Clone(changed), maps.Keys(s.catalog.rewrite))
	clear(s.catalog.rewrite)
	s.mu.Unlock()
	slices.Sort(numbers)
	return slices.Compact(numbers)
}

// captureCatalog takes the image for generation gen. The caller holds s.mu, and
// has made sure of catalogNeed.
func (s *Store) captureCatalog(numbers []PageNumber, pages []*CatalogPage, gen Generation) (img catalogImage) {
	c, res := &s.catalog, &s.reserve
	move := func(p *place, block catalogBlock, needed bool) {
		if p.exists() {
			res.retired = append(res.retired, p.At[:]...)
			*p, c.blocks = place{}, c.blocks-catalogCopies
		}
		if needed {
			*p, c.blocks = place{[...]PBN{res.pop(), res.pop()}, gen}, c.blocks+catalogCopies
			block.place = *p
			img = append(img, block)
		}
	}
	for k, number := range numbers {
		i := number / pagesPerIndex
		if c.pages[i] == nil {
			c.pages[i] = make([]place, pagesPerIndex)
		}
		move(&c.pages[i][number%pagesPerIndex], catalogBlock{records: pages[k]}, pages[k] != nil)
		if k+1 == len(numbers) || numbers[k+1]/pagesPerIndex != i {
			move(&c.indexes[i], catalogBlock{pages: slices.Clone(c.pages[i])}, slices.ContainsFunc(c.pages[i], place.exists))
		}
	}
	return img
}

// catalogNeed bounds the blocks that captureCatalog would take. The caller holds s.mu.
func (s *Store) catalogNeed(pages int) int {
	return min(catalogCost(pages), s.catalog.blocks+s.catalog.growth)
}

func (img catalogImage) write(dev backing.Device) error {
	block := aligned.Make(blockSize)
	for _, b := range img {
		clear(block)
		SetBlockGeneration(block, b.Gen)
		kind := kindCatalogIndex
		for i, p := range b.pages {
			raw := block[BodyStart+i*placeSize:]
			le.PutUint64(raw, uint64(p.At[0]))
			le.PutUint64(raw[8:], uint64(p.At[1]))
			le.PutUint64(raw[16:], uint64(p.Gen))
		}
		if b.records != nil {
			kind = kindCatalogPage
			for i := range b.records {
				b.records[i].encode(block[BodyStart+i*catalogRecordSize:])
			}
		}
		for _, at := range b.At {
			if err := writeBlock(dev, block, kind, at); err != nil {
				return err
			}
		}
	}
	return nil
}
