package mapping

import (
	"errors"

	"github.com/thinbd/thinbd/blockcache"
)

// Generation numbers a checkpoint. A page carries the generation of the first
// checkpoint that can refer to it.
type Generation uint64

// ErrNoRoom is how [Store.Admit] says that a change has to wait.
var ErrNoRoom = errors.New("no room for a map change before the next checkpoint")

// Store gives a tree blocks for its pages, and hears of its changes. The tree
// calls it with its lock held, so no method may wait.
type Store interface {
	// Generation returns that of the pages which may change in place. It is at
	// least 1, and rises only within [Tree.Freeze].
	Generation() Generation
	// Admit is asked before each change, which may then take 16 pages and log
	// one extent. If it fails, the tree stays as it is.
	Admit() error
	// NewPage returns a block for a page. It is not block 0.
	NewPage() PBN
	// RetirePage and Retire take back the block of a page, and blocks of data.
	// The last checkpoint may still point to them.
	RetirePage(PBN)
	Retire(Extent)
	// Log is told of each extent or hole that the tree has taken in, in order.
	Log(Extent)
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
