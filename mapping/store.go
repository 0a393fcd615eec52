package mapping

import (
	"errors"

	"github.com/thinbd/thinbd/blockcache"
)

// Generation numbers a checkpoint. A page carries the generation of the first
// checkpoint that can refer to it.
type Generation uint64

// MaxGeneration is the highest that an extent can be born in.
const MaxGeneration Generation = 1<<(2*birthBits) - 1

// ErrNoRoom is how [Store.Admit] says that a change has to wait.
var ErrNoRoom = errors.New("no room for a map change before the next checkpoint")

// Change is one step that changes a tree.
type Change struct {
	// Pages is the most new pages that it takes. It also logs one extent at most.
	Pages int
	// Optional says that it keeps pages for good and frees no data, as a trim
	// of shared blocks does. A store that is short of space should refuse it.
	Optional bool
}

// Store gives trees blocks for their pages, and hears of their changes. A tree
// calls it with its lock held, and several trees may do so at once.
type Store interface {
	// Generation returns that of the pages which may change in place. It is
	// from 1 to [MaxGeneration], and rises only within [Forest.Freeze].
	Generation() Generation
	// Admit is asked before each change. If it fails, the tree stays as it is,
	// and otherwise Done follows. It may wait only for another change's Done.
	Admit(Change) error
	Done(Change)
	// NewPage returns a block for a page. It is not block 0.
	NewPage() PBN
	// RetirePage and Retire take back the block of a page, and blocks of data.
	// The last checkpoint may still point to them.
	RetirePage(PBN)
	Retire(Extent)
	// Log is told of each extent or hole that a tree has taken in, in order.
	Log(TreeID, Extent)
}

// Pages keeps a tree's pages, which are [backing.BlockSize] long. The tree
// leaves the first 16 bytes of each and the last 4 to it, as for a checksum.
type Pages interface {
	ReadPage(at PBN, page []byte) error
	WritePage(at PBN, page []byte) error
	// Bounds returns the blocks in which data can lie. A page that points
	// elsewhere is damaged.
	Bounds() (start, end PBN)
}

// Pager returns the store for a tree's cache. It lets in no malformed page.
func Pager(p Pages) blockcache.Store { return pager{p} }

type pager struct{ pages Pages }

func (p pager) ReadPage(key blockcache.Key, page []byte) error {
	if err := p.pages.ReadPage(PBN(key), page); err != nil {
		return err
	}
	if why := node(page).fault(p.pages.Bounds()); why != "" {
		return damaged(PBN(key), why)
	}
	return nil
}

func (p pager) WritePage(key blockcache.Key, page []byte) error {
	return p.pages.WritePage(PBN(key), page)
}
