package blockcache

import (
	"errors"
	"fmt"
	"time"
)

// Key names a page. Every value is a valid key.
type Key uint64

// Class sorts hits and misses in Stats, and has no effect on what is cached.
// It must be less than Classes.
type Class uint8

// Classes is the number of classes.
const Classes = 2

// Store is where pages are read from and written to. It is called from many
// goroutines, but never for two writes of one key at once. Buffers are aligned
// to 4096 bytes if the page size is a multiple of that, and must not be kept.
type Store interface {
	// ReadPage fills all of the buffer, which holds some other page's bytes. For a
	// page that was never written it may fail, or give zeros; see also Cache.Create.
	ReadPage(Key, []byte) error
	// WritePage stores the page. The buffer is a copy, which it may modify.
	WritePage(Key, []byte) error
}

const (
	minPages    = 10      // the least that gives Small a slot
	maxPages    = 1 << 30 // an entryID shares a word with its bucket's lock
	maxPageSize = 1 << 30
)

// Options configure a Cache.
type Options struct {
	// PageSize is the size of a page in bytes.
	PageSize int
	// Pages is how many pages the cache holds: at least 10, at most 2^30.
	Pages int
	// MaxPages is how many pages to reserve address space for, and so the most
	// that the cache can grow to. Zero means Pages.
	MaxPages int
	// Store backs the cache.
	Store Store
	// FlushDepth is how many writes a Flush keeps in flight. Zero means one, which
	// suits a Store that only copies to memory, as buffered I/O does: more would
	// take processors from the cache's users. One that waits for a disk gains from more.
	FlushDepth int
	// Now tells when a page became dirty. Nil means time.Now.
	Now func() time.Time
}

func (o Options) validate() error {
	switch sizeErr := checkSize(o.Pages, maxPages); {
	case o.Store == nil:
		return errors.New("cache has no store")
	case o.PageSize < 1 || o.PageSize > maxPageSize:
		return fmt.Errorf("page size %d is not between 1 and %d bytes", o.PageSize, maxPageSize)
	case sizeErr != nil:
		return sizeErr
	case o.MaxPages != 0 && o.MaxPages < o.Pages:
		return fmt.Errorf("cache size of %d pages is above its maximum of %d", o.Pages, o.MaxPages)
	case o.MaxPages > maxPages:
		return fmt.Errorf("maximum cache size of %d pages is above the limit of %d", o.MaxPages, maxPages)
	case o.FlushDepth < 0:
		return fmt.Errorf("flush depth %d is negative", o.FlushDepth)
	}
	return nil
}

func checkSize(pages, limit int) error {
	if pages < minPages || pages > limit {
		return fmt.Errorf("cache size %d is not between %d and %d pages", pages, minPages, limit)
	}
	return nil
}
