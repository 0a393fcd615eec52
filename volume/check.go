package volume

import (
	"context"
	"errors"
	"fmt"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

const (
	// maxProblems bounds a report, and so a check's memory.
	maxProblems    = 1000
	checkCacheSize = 4 << 20
)

// CheckOptions say how to check a volume.
type CheckOptions struct {
	// Progress, if set, is called for each page of the map.
	Progress func(donePages, totalPages int64)
}

// Report is what a check found.
type Report struct {
	Extents, MappedBytes, TreePages int64 // as counted
	LeakedBytes                     int64
	Problems                        []Problem
	Omitted                         int64 // how many more there are
	// Notes lists what a power cut may leave, and the next open repairs.
	Notes []string
}

// Problem is one thing wrong with a volume.
type Problem struct {
	// Leak says that space is wasted and nothing else is wrong.
	Leak bool
	// Offset and Length are the bytes of the disk affected; Length is 0 if none are known.
	Offset, Length int64
	Detail         string
}

// Damaged reports whether anything worse than a leak was found.
func (r Report) Damaged() bool {
	// Leaks come last, so that they cannot crowd out damage.
	return len(r.Problems) > 0 && !r.Problems[0].Leak
}

// Check verifies the volume at path as recovery would leave it: checksums, the
// order of the tree, that no block has two owners, and free space against the
// map. It never writes. Damage is reported in the Report; the error says why
// the check could not be made.
func Check(ctx context.Context, path string, opts CheckOptions) (Report, error) {
	file, err := backing.OpenFile(path, backing.FileOptions{ReadOnly: true})
	if err != nil {
		return Report{}, fmt.Errorf("%s: %w", path, err)
	}
	report, err := checkDevice(ctx, file, opts)
	if err != nil {
		return Report{}, fmt.Errorf("%s: %w", path, err)
	}
	return report, nil
}

func checkDevice(ctx context.Context, dev backing.Device, opts CheckOptions) (Report, error) {
	open := DefaultOptions()
	open.ReadOnly, open.CacheSize, open.CacheMax = true, checkCacheSize, checkCacheSize
	v, err := OpenDevice(dev, open)
	if err != nil {
		return Report{}, err
	}
	c := checker{volume: v, audit: v.store.NewAudit(), recorded: v.tree.Stats(), progress: opts.Progress, faults: map[span]bool{}}
	err = c.run(ctx)
	return c.report, errors.Join(err, v.Close())
}

type checker struct {
	volume   *Volume
	audit    *store.Audit
	recorded mapping.Stats
	progress func(done, total int64)
	report   Report
	faults   map[span]bool // the parts of the map that could not be read
}

func (c *checker) run(ctx context.Context) error {
	found := c.volume.store.Findings()
	for _, err := range found.Harmless {
		c.report.Notes = append(c.report.Notes, err.Error())
	}
	if found.SpaceErr != nil {
		c.add(Problem{Detail: found.SpaceErr.Error() + "; no data is lost, and serving the volume rebuilds its free space"})
	}
	if found.LogErr != nil {
		c.add(Problem{Detail: found.LogErr.Error() + "; the first writes and trims since then are lost"})
	}
	for _, r := range c.audit.Clashes {
		c.add(Problem{Detail: fmt.Sprintf("%d metadata blocks at block %d are listed twice, or as free", r.Len, r.PBN)})
	}

	if err := c.volume.tree.Walk(ctx, mapping.Visitor{Page: c.page, Extent: c.extent, Fault: c.fault}); err != nil {
		return err
	}
	for _, page := range c.volume.outdated {
		c.fault(page)
	}
	// What lies under an unreadable page would look like a leak, and is not one.
	if len(c.faults) > 0 {
		return nil
	}
	if r := &c.report; r.Extents != c.recorded.Extents || r.MappedBytes != c.recorded.Mapped.Bytes() || r.TreePages != c.recorded.Pages {
		c.add(Problem{Detail: fmt.Sprintf("the map has %d extents, %d bytes and %d pages, but the superblock counts %d, %d and %d",
			r.Extents, r.MappedBytes, r.TreePages, c.recorded.Extents, c.recorded.Mapped.Bytes(), c.recorded.Pages)})
	}
	if found.SpaceErr == nil {
		c.audit.Leaks(c.leak)
	}
	return nil
}

func (c *checker) add(p Problem) {
	if len(c.report.Problems) == maxProblems {
		c.report.Omitted++
		return
	}
	c.report.Problems = append(c.report.Problems, p)
}

func (c *checker) addRange(start, end mapping.LBN, detail string) {
	off, length := c.volume.bytesOf(start, end)
	c.add(Problem{Offset: off, Length: length, Detail: detail})
}

// use audits the blocks that hold, or map, the disk from start to end.
func (c *checker) use(what string, r store.Run, start, end mapping.LBN) {
	switch c.audit.Use(r) {
	case store.UsedTwice:
		c.addRange(start, end, fmt.Sprintf("%s at block %d shares blocks with another owner", what, r.PBN))
	case store.MarkedFree:
		c.addRange(start, end, fmt.Sprintf("%s at block %d lies in free space", what, r.PBN))
	case store.Sound:
	}
}

func (c *checker) page(at mapping.PBN, start, end mapping.LBN) {
	c.use("a map page", store.Run{PBN: at, Len: 1}, start, end)
	if c.report.TreePages++; c.progress != nil {
		c.progress(c.report.TreePages, max(c.recorded.Pages, c.report.TreePages))
	}
}

func (c *checker) extent(e mapping.Extent) {
	c.use("data", store.RunOf(e), e.LBN, e.End())
	if size := c.volume.size.Load(); e.End() > blocksOf(0, size).end {
		c.addRange(e.LBN, e.End(), fmt.Sprintf("data at block %d is mapped past the end of the disk", e.PBN))
	}
	c.report.Extents++
	c.report.MappedBytes += e.Len.Bytes()
}

func (c *checker) fault(err *mapping.PageError) {
	// Past the report's limit, a second mention matters less than bounded memory.
	s := span{err.Start, err.End}
	if c.faults[s] {
		return
	}
	if len(c.faults) < maxProblems {
		c.faults[s] = true
	}
	c.addRange(err.Start, err.End, err.Error())
}

func (c *checker) leak(r store.Run) {
	c.report.LeakedBytes += r.Len.Bytes()
	c.add(Problem{Leak: true, Detail: fmt.Sprintf("%d blocks at block %d are in use by nothing", r.Len, r.PBN)})
}
