package volume

import (
	"errors"
	"fmt"

	"github.com/thinbd/thinbd/blockcache"
	"github.com/thinbd/thinbd/flusher"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
	"github.com/thinbd/thinbd/resize"
)

// directFlushDepth is how many pages a checkpoint writes at once with O_DIRECT.
const directFlushDepth = 8

// ErrCacheSize is the error for a cache below MinCacheSize or above its maximum.
var ErrCacheSize = errors.New("cache size out of range")

func checkCacheRange(size, limit int64) error {
	switch {
	case size < MinCacheSize:
		return fmt.Errorf("%w: %d bytes is below the minimum of 256 KiB", ErrCacheSize, size)
	case size > limit:
		return fmt.Errorf("%w: %d bytes is above the maximum of %d", ErrCacheSize, size, limit)
	}
	return nil
}

// pages is the store as the cache reads and writes it.
type pages struct {
	*store.Store
	volume *Volume
}

// Bounds has no upper end while a removal is half done. A leaf of that map may
// still list blocks that have been freed, beyond where the volume now ends, and
// the cache cannot tell which map a page belongs to.
func (p pages) Bounds() (start, end mapping.PBN) {
	if start, end = p.Store.Bounds(); p.volume.catalog.HalfFreed() {
		end = store.MaxPBN
	}
	return start, end
}

func (v *Volume) openCache() (err error) {
	depth := 1 // the host's cache takes writes no faster side by side
	if v.opts.Direct {
		depth = directFlushDepth
	}
	v.cache, err = blockcache.New(blockcache.Options{
		FlushDepth: depth,
		PageSize:   blockSize,
		Pages:      int(v.opts.CacheSize / blockSize),
		MaxPages:   int(v.opts.CacheMax / blockSize),
		Store:      mapping.Pager(pages{v.store, v}),
	})
	if err != nil {
		return err
	}
	v.resizer = resize.Start(v.cache, resize.Options{OnError: func(err error) {
		v.log.Error().Err(err).Msg("the cache's resize stopped short")
	}})
	// A page that cannot be written fails the store, which the upkeep reports.
	v.flusher, err = flusher.Start(v.cache, v.opts.flusher())
	if err != nil {
		return err
	}
	return v.openDataCache()
}

// closeCache undoes as much of openCache as was done.
func (v *Volume) closeCache() error {
	if v.cache == nil {
		return nil
	}
	v.resizer.Stop()
	if v.flusher != nil {
		v.flusher.Stop()
	}
	return errors.Join(v.cache.Close(), v.closeDataCache())
}

// ResizeCache starts to grow or shrink the cache to size bytes, rounded down
// to pages, in place of any resize under way. Requests go on meanwhile, and
// Stats shows the progress.
func (v *Volume) ResizeCache(size int64) error {
	if err := v.enter(); err != nil {
		return err
	}
	defer v.leave()
	if err := checkCacheRange(size, v.opts.CacheMax); err != nil {
		return err
	}
	return v.resizer.SetTarget(int(size / blockSize))
}
