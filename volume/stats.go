package volume

import (
	"cmp"

	"github.com/thinbd/thinbd/blockcache"
	"github.com/thinbd/thinbd/flusher"
	"github.com/thinbd/thinbd/mapping"
	"github.com/thinbd/thinbd/resize"
)

// The classes under which Stats.Cache counts hits and misses.
const (
	LeafPages     = mapping.Leaves
	InteriorPages = mapping.Interior
)

// Stats is a snapshot of a volume. Sizes are in bytes, and a page has [backing.BlockSize].
type Stats struct {
	ID            string
	FormatVersion int

	// These are of the default disk, with all that it shares.
	Size        int64
	MappedBytes int64 // the part that is not a hole
	Extents     int64
	TreePages   int64

	Disks, Snapshots int
	Deleting         int   // deleted or rolled-back states whose space is still to be freed
	DataBytes        int64 // of all disks and snapshots, with what they share counted once
	AllTreePages     int64 // likewise

	Capacity    int64 // the most that the volume may take; 0 for no limit
	UsedBytes   int64 // data, metadata and reserve
	HostBytes   int64 // what the host has allocated for the file
	Clean       bool  // it had been closed before this open
	Upgraded    bool  // this open has changed its format, so older releases refuse it
	ReadOnly    bool
	Unrecovered error // the damage that kept a read-only open from finding every disk or applying all the log, or nil
	Err         error // why it has stopped taking writes, or nil

	// These say what is wrong with the host now, or are nil.
	NoSpace   error // why writes that need space are refused; it wraps ENOSPC, EDQUOT or EFBIG
	Misplaced error // why the path that was opened no longer names the volume
	IOError   error // the last read or write that failed, until 30 s have passed and another has succeeded
	// Caveat is why the volume may fail when its host is full, or nil.
	Caveat error
	// Unprotected is why unflushed changes would not survive the death of this process, or nil.
	Unprotected error

	// Counts since this open.
	Checkpoints  int64
	Syncs        int64 // that the host was asked for
	FreedBytes   int64 // of data, by deletes and rollbacks
	DamagedReads int64 // requests that met a damaged map page

	CacheSize, CacheMax int64
	Cache               blockcache.Stats
	Flusher             flusher.Stats
	Resize              resize.Progress

	// These are zero without a data cache.
	DataCacheSize, DataCacheMax int64
	DataCache                   blockcache.Stats
	DataResize                  resize.Progress
}

// Stats returns a snapshot of the volume. After Close, only Err is set.
func (v *Volume) Stats() Stats {
	if err := v.enter(); err != nil {
		return Stats{Err: err}
	}
	defer v.leave()
	space, cache, counts, total := v.store.Stats(), v.cache.Stats(), v.catalog.Counts(), v.forest.Total()
	disk, tree := v.byDefault.Load(), mapping.Root{}
	if !disk.gone.Load() {
		tree = disk.tree.Root()
	}
	health := v.observeHealth()
	s := Stats{
		NoSpace:       health.NoSpace,
		Misplaced:     health.Misplaced,
		IOError:       health.IO,
		Caveat:        v.observeCaveat(),
		ID:            space.ID,
		FormatVersion: space.Version,
		Size:          disk.size.Load(),
		MappedBytes:   tree.Mapped.Bytes(),
		Extents:       tree.Extents,
		TreePages:     tree.Pages,
		Disks:         counts.Disks,
		Snapshots:     counts.Snapshots,
		Deleting:      counts.Removing,
		DataBytes:     total.Data.Bytes(),
		AllTreePages:  int64(total.Pages),
		FreedBytes:    counts.Freed.Bytes(),
		Capacity:      space.Capacity,
		UsedBytes:     space.Used,
		HostBytes:     space.Host,
		Clean:         v.store.Findings().Clean,
		Unprotected:   cmp.Or(v.store.Findings().Unprotected, v.shared.lost()),
		Upgraded:      v.upgraded,
		ReadOnly:      v.opts.ReadOnly,
		Unrecovered:   v.unrecovered,
		Err:           v.store.Err(),
		Checkpoints:   v.checkpoints.Load(),
		Syncs:         space.Syncs,
		DamagedReads:  v.damagedReads.Load(),
		CacheSize:     int64(cache.Pages) * blockSize,
		CacheMax:      v.opts.CacheMax,
		Cache:         cache,
		Flusher:       v.flusher.Stats(),
		Resize:        v.resizer.Progress(),
	}
	if v.data != nil {
		s.DataCache, s.DataResize = v.data.stats(), v.data.resizer.Progress()
		s.DataCacheSize, s.DataCacheMax = int64(s.DataCache.Pages)*blockSize, v.opts.DataCacheMax
	}
	return s
}
