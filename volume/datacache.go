package volume

import (
	"fmt"

	"github.com/thinbd/thinbd/blockcache"
	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
	"github.com/thinbd/thinbd/resize"
)

// DataBlocks is the class under which Stats.DataCache counts hits and misses.
const DataBlocks blockcache.Class = 0

// placeholders is the class of the keys that occupySmall offers.
const placeholders blockcache.Class = 1

var errNoDataCache = fmt.Errorf("%w: the volume was opened without a data cache", ErrCacheSize)

// dataCache keeps copies of data blocks by PBN, so disks that share a block share
// its copy. Reads bring blocks in. Writes go to the store, and then to any copy.
//
// A copy is never served stale, for these reasons:
//
//  1. A block is written only while no request can read it: either the writer has
//     locked the one disk that maps it, or nothing maps it yet. So no read can
//     bring in old content behind a write.
//  2. Every write of data goes through writeData. A freed block may stay cached,
//     but nothing maps it again before all of it has been written.
//  3. After a failed write nobody knows what the blocks hold, so their copies go.
//  4. The cache is passed by while the store cannot vouch for its blocks.
//
// A page is pinned only while it is copied, and never during I/O. So a read needs
// no reservation, cannot wait for a frame, and does not hold up a shrink.
type dataCache struct {
	store   *store.Store
	blocks  *blockcache.Cache
	resizer *resize.Resizer
	onRead  func(first uint64, blocks int)
	// fetching holds the blocks that are being read from the store. Its spans are
	// of the volume, not of a disk.
	fetching rangeLock
}

// readData fills p from byte offset off of the store. The caller has locked a
// disk's blocks that map there.
func (v *Volume) readData(p []byte, off int64) error {
	if v.data == nil || !v.store.Current() {
		return v.store.ReadData(p, off)
	}
	return v.data.read(p, off)
}

// tryReadData is readData if that needs no waiting, and otherwise returns false.
func (v *Volume) tryReadData(p []byte, off int64) bool {
	if v.data == nil {
		return v.store.TryReadData(p, off)
	}
	return v.store.Current() && v.data.tryRead(p, off)
}

// writeData writes p at byte offset off of the store.
func (v *Volume) writeData(p []byte, off int64) error {
	err := v.store.WriteData(p, off)
	if v.data != nil {
		v.data.written(p, off, err)
	}
	return err
}

// written brings the copies up to date with a write that ended with err. To the
// policy a write is not a use.
func (c *dataCache) written(p []byte, off int64, err error) {
	for len(p) > 0 {
		n := inFirstBlock(p, off)
		if page, ok := c.blocks.Peek(keyAt(off)); ok {
			if err == nil {
				copy(page.Bytes()[off%blockSize:], p[:n])
			} else {
				page.Discard()
			}
			page.Release()
		}
		p, off = p[n:], off+int64(n)
	}
}

// read fetches everything from the first block that misses to the last in one
// call. If another read is fetching some of that, it waits and looks again.
func (c *dataCache) read(p []byte, off int64) error {
	c.observe(p, off)
	for awaited := 0; ; awaited = len(p) {
		if p, off = c.copyEnds(p, off); len(p) == 0 {
			return nil
		}
		missing := blocksOf(off, int64(len(p)))
		if claim := c.fetching.tryLock(missing, exclusive); claim != nil {
			err := c.fetch(c.copyEnds(p, off)) // another fetch may have just ended
			c.fetching.unlock(claim)
			return err
		}
		if len(p) == awaited {
			// The wait brought nothing. To wait again would make reads that are too
			// long for the cache, or that fail, go one at a time.
			return c.fetch(p, off)
		}
		c.fetching.unlock(c.fetching.lock(missing, shared))
	}
}

// tryRead counts nothing unless it expects to succeed, since read comes next.
func (c *dataCache) tryRead(p []byte, off int64) bool {
	switch {
	case c.holds(p, off):
		if rest, _ := c.copyEnds(p, off); len(rest) > 0 {
			return false
		}
	case wholeBlocks(p, off) && c.store.TryReadData(p, off):
		c.offer(p, off)
	default:
		return false
	}
	c.observe(p, off)
	return true
}

func (c *dataCache) holds(p []byte, off int64) bool {
	for key, last := keyAt(off), keyAt(off+int64(len(p))-1); key <= last; key++ {
		page, ok := c.blocks.Peek(key)
		if !ok {
			return false
		}
		page.Release()
	}
	return true
}

// copyEnds fills both ends of p from the cache, and returns the part between,
// whose first and last blocks are missing.
func (c *dataCache) copyEnds(p []byte, off int64) ([]byte, int64) {
	for len(p) > 0 {
		n := inFirstBlock(p, off)
		if !c.copyOut(p[:n], off) {
			break
		}
		p, off = p[n:], off+int64(n)
	}
	for {
		last := (off+int64(len(p))-1)/blockSize*blockSize - off
		if len(p) == 0 || last <= 0 || !c.copyOut(p[last:], off+last) {
			return p, off
		}
		p = p[:last]
	}
}

// copyOut fills p, which lies in one block, if that block is cached.
func (c *dataCache) copyOut(p []byte, off int64) bool {
	page, ok := c.blocks.Lookup(keyAt(off), DataBlocks)
	if ok {
		copy(p, page.Bytes()[off%blockSize:])
		page.Release()
	}
	return ok
}

// fetch fills p with one read of the store. A short read is widened to whole
// blocks, so that they can be kept. A long one keeps all but its ragged ends.
func (c *dataCache) fetch(p []byte, off int64) error {
	if len(p) == 0 {
		return nil
	}
	length := blocksOf(off, int64(len(p))).len().Bytes()
	if wholeBlocks(p, off) || length > aligned.ChunkSize {
		return c.readAndOffer(p, off)
	}
	chunk := aligned.GetChunk()
	defer chunk.Release()
	skip := off % blockSize
	if err := c.readAndOffer(chunk[:length], off-skip); err != nil {
		return err
	}
	copy(p, chunk[skip:])
	return nil
}

func (c *dataCache) readAndOffer(p []byte, off int64) error {
	err := c.store.ReadData(p, off)
	if err == nil {
		c.offer(p, off)
	}
	return err
}

// offer hands the cache the whole blocks in p.
func (c *dataCache) offer(p []byte, off int64) {
	for at := -off & (blockSize - 1); at+blockSize <= int64(len(p)); at += blockSize {
		c.blocks.Offer(keyAt(off+at), DataBlocks, p[at:at+blockSize])
	}
}

func (c *dataCache) observe(p []byte, off int64) {
	if c.onRead != nil {
		c.onRead(uint64(keyAt(off)), int(blocksOf(off, int64(len(p))).len()))
	}
}

func keyAt(off int64) blockcache.Key { return blockcache.Key(off / blockSize) }

// dataPages is the store's data as a blockcache would read and write it. The data
// cache does its own I/O, so that one call can cover many blocks.
type dataPages struct{ store *store.Store }

func (d dataPages) ReadPage(key blockcache.Key, p []byte) error {
	return d.store.ReadData(p, mapping.PBN(key).Offset())
}

func (d dataPages) WritePage(key blockcache.Key, p []byte) error {
	return d.store.WriteData(p, mapping.PBN(key).Offset())
}

func (v *Volume) openDataCache() error {
	if v.opts.DataCacheSize == 0 {
		return nil
	}
	blocks, err := blockcache.New(blockcache.Options{
		PageSize: blockSize,
		Pages:    int(v.opts.DataCacheSize / blockSize),
		MaxPages: int(v.opts.DataCacheMax / blockSize),
		Store:    dataPages{v.store},
	})
	if err != nil {
		return fmt.Errorf("data cache: %w", err)
	}
	occupySmall(blocks)
	resizer := resize.Start(blocks, resize.Options{OnError: func(err error) {
		v.log.Error().Err(err).Msg("the data cache's resize stopped short")
	}})
	v.data = &dataCache{store: v.store, blocks: blocks, resizer: resizer, onRead: v.opts.OnDataRead}
	return nil
}

// occupySmall fills Small, a tenth of a new cache, with keys that no block has, so
// that the first blocks enter Main. Small's correlation window stands still until
// Main is full, so no number of hits would save blocks in it from the first scan.
// The placeholders touch no frame, and are the first to be evicted.
func occupySmall(c *blockcache.Cache) {
	for i := range blockcache.Key(c.Pages() / 10) {
		c.Offer(^i, placeholders, nil)
	}
}

func (c *dataCache) stats() blockcache.Stats {
	s := c.blocks.Stats()
	s.Misses[placeholders] = 0
	return s
}

func (v *Volume) closeDataCache() error {
	if v.data == nil {
		return nil
	}
	v.data.resizer.Stop()
	return v.data.blocks.Close()
}

// ResizeDataCache is ResizeCache for the data cache. If the volume was opened
// without one, every size is out of range.
func (v *Volume) ResizeDataCache(size int64) error {
	if err := v.enter(); err != nil {
		return err
	}
	defer v.leave()
	if v.data == nil {
		return errNoDataCache
	}
	if err := checkCacheRange(size, v.opts.DataCacheMax); err != nil {
		return err
	}
	return v.data.resizer.SetTarget(int(size / blockSize))
}
