package volume

import (
	"fmt"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/flusher"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

const (
	// MaxSize is the largest disk, in bytes: 1 PiB.
	MaxSize = store.MaxSize
	// MinCacheSize is the smallest cache, in bytes.
	MinCacheSize = 256 << 10

	defaultCacheSize = 64 << 20
	// maxCacheSize keeps page numbers well within the cache's 32-bit indices.
	maxCacheSize = 4 << 40
)

// Options say how to open a volume. Start from [DefaultOptions].
type Options struct {
	// ReadOnly never writes to the volume, not even to recover.
	ReadOnly bool
	// Direct bypasses the host's page cache, for data and metadata.
	Direct bool
	// Shared says that other hosts can reach the file. The volume then keeps a mark
	// that stops a second writer, as it always does on a block device, and so does
	// every later open. A volume with a mark is always opened as with Direct.
	Shared bool
	// Cancel, once closed, makes an [Open] that has yet to take the mark fail
	// with context.Canceled. It has no effect on an open volume.
	Cancel <-chan struct{}
	// DetectZeroes makes a write of zeros free the blocks that it covers, as
	// [Disk.Zero] does, even those from [Disk.Provision].
	DetectZeroes bool
	// CacheSize is the bytes of map pages to cache. CacheMax is the most that
	// it may grow to; the difference costs address space and no memory.
	CacheSize, CacheMax int64
	// DataCacheSize is the bytes of data blocks to cache: 0 for none, or at least
	// MinCacheSize. DataCacheMax is the most that it may grow to. The data cache
	// is write-through, and disks that share a block share its copy.
	DataCacheSize, DataCacheMax int64
	// DirtyAge is how long a changed page or an unflushed map change may exist
	// only in memory.
	DirtyAge time.Duration
	// Once DirtyHigh percent of the cache is dirty, pages are written until
	// less than DirtyLow percent is.
	DirtyLow, DirtyHigh int
	// SharedDir, if set, is a private folder in memory, such as one under /run.
	// [Open] then keeps unflushed map changes in a file there, so that every
	// change that has returned survives the death of the process. The next
	// Open must be given the same folder. No buffer may change while it is being written.
	SharedDir string
	// Logger hears of recovery, damage and failures. Its zero value is silent.
	Logger zerolog.Logger
	// OnLeafAccess, if not nil, hears of each access to a leaf of any map, from
	// recovery on. Requests call it side by side and with the map locked, so it
	// must neither wait nor use the volume.
	OnLeafAccess func(LeafAccess)
	// OnDataRead, if not nil, hears of each run of the volume's blocks that is read
	// through the data cache. Like OnLeafAccess, it must neither wait nor use the volume.
	OnDataRead func(first uint64, blocks int)

	// leafExtents, unless it is 0, is the most extents in a leaf. It is for tests,
	// and internal/testing/hollow sets it by its name.
	leafExtents int
}

// DefaultOptions returns a cache of 64 MiB that may grow to the machine's
// memory, no data cache, an age limit of 30 s, and watermarks of 10% and 20%.
func DefaultOptions() Options {
	opts := Options{CacheSize: defaultCacheSize, CacheMax: defaultCacheSize, DirtyAge: 30 * time.Second, DirtyLow: 10, DirtyHigh: 20}
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) == nil {
		opts.CacheMax = min(max(opts.CacheMax, int64(info.Totalram)*int64(info.Unit)), maxCacheSize)
	}
	opts.DataCacheMax = opts.CacheMax
	return opts
}

// Validate returns what is wrong with the options, or nil.
func (o Options) Validate() error {
	if o.CacheMax > maxCacheSize {
		return fmt.Errorf("a cache maximum of %d bytes is above the limit of 4 TiB", o.CacheMax)
	}
	if err := checkCacheRange(o.CacheSize, o.CacheMax); err != nil {
		return err
	}
	if o.DataCacheMax > maxCacheSize {
		return fmt.Errorf("a data cache maximum of %d bytes is above the limit of 4 TiB", o.DataCacheMax)
	}
	if err := checkCacheRange(o.DataCacheSize, o.DataCacheMax); err != nil && o.DataCacheSize != 0 {
		return fmt.Errorf("data %w", err)
	}
	return o.flusher().Validate()
}

func (o Options) flusher() flusher.Options {
	return flusher.Options{Age: o.DirtyAge, Low: o.DirtyLow, High: o.DirtyHigh}
}

// treeStore returns s as the maps should see it.
func (o Options) treeStore(s *store.Store) mapping.Store {
	if o.leafExtents == 0 {
		return s
	}
	return leafLimiter{s, o.leafExtents}
}

// leafLimiter passes Options.leafExtents to package mapping, which finds the method by its name.
type leafLimiter struct {
	*store.Store
	extents int
}

func (l leafLimiter) LeafExtents() int { return l.extents }
