package volume

import (
	"context"
	"errors"
	"fmt"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/catalog"
	"github.com/thinbd/thinbd/internal/store"
)

const (
	// maxProblems bounds a report, and so a check's memory.
	maxProblems    = 1000
	checkCacheSize = 4 << 20
)

// CheckOptions say how to check a volume.
type CheckOptions struct {
	// Progress, if set, is called for each page of the maps.
	Progress func(donePages, totalPages int64)
}

// Report is what a check found.
type Report struct {
	Extents, MappedBytes, TreePages int64 // of the default disk, as counted
	DataBytes, AllTreePages         int64 // of all disks and snapshots, with what they share counted once
	Disks, Snapshots                int
	LeakedBytes                     int64
	Problems                        []Problem
	Omitted                         int64 // how many more there are
	// Affected names each disk and snapshot that has a problem, even an omitted one.
	Affected []string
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
	// Disk names the disk or snapshot affected, if one is known. A problem with
	// something shared is listed for each that has it.
	Disk string
}

// Damaged reports whether anything worse than a leak was found.
func (r Report) Damaged() bool {
	// Leaks come last, so that they cannot crowd out damage.
	return len(r.Problems) > 0 && !r.Problems[0].Leak
}

// Check verifies the volume at path as recovery would leave it: checksums, the
// catalog, the order of each map, what it shares and its counts, that no unshared
// block has two owners, and free space against the maps. It never writes. Damage
// is reported in the Report; the error says why the check could not be made.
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
	open.Cancel = ctx.Done()
	v, err := OpenDevice(dev, open)
	if err != nil {
		return Report{}, err
	}
	c := checker{volume: v, audit: v.store.NewAudit(), progress: opts.Progress, told: map[place]bool{}, affected: map[*catalog.Entry]bool{}}
	err = c.run(ctx)
	return c.report, errors.Join(err, v.Close())
}

// verdicts words what an audit can find wrong with a run of blocks.
var verdicts = map[store.Verdict]string{store.UsedTwice: "shares blocks with another owner", store.MarkedFree: "lies in free space"}

type checker struct {
	volume   *Volume
	audit    *store.Audit
	progress func(done, total int64)
	report   Report
	told     map[place]bool // the flaws in the report
	affected map[*catalog.Entry]bool
}

type place struct {
	entry *catalog.Entry
	span
}

func (c *checker) run(ctx context.Context) error {
	found := c.volume.store.Findings()
	for _, err := range found.Harmless {
		c.report.Notes = append(c.report.Notes, err.Error())
	}
	if found.SpaceErr != nil {
		c.add(Problem{Detail: found.SpaceErr.Error() + "; no data is lost, and serving the volume rebuilds its free space"})
	}
	if found.CatalogErr != nil {
		c.add(Problem{Detail: found.CatalogErr.Error() + "; the disks and snapshots that it lists are lost"})
	}
	if found.LogErr != nil {
		c.add(Problem{Detail: found.LogErr.Error() + "; the first writes and trims since then are lost"})
	}
	for _, r := range c.audit.Clashes {
		c.add(Problem{Detail: fmt.Sprintf("%d metadata blocks at block %d are listed twice, or as free", r.Len, r.PBN)})
	}

	v := c.volume
	survey, err := v.catalog.Survey(ctx, catalog.Surveyor{Use: c.use, Flaw: c.flaw})
	if err != nil {
		return err
	}
	c.sumUp(survey)
	// What lies under an unreadable page would look like a leak, and is not one.
	if survey.Complete && found.SpaceErr == nil && found.CatalogErr == nil {
		c.audit.Leaks(c.leak)
	}
	return nil
}

func (c *checker) sumUp(survey *catalog.Survey) {
	v, r := c.volume, &c.report
	for _, e := range v.catalog.Named() {
		if s := v.disks[e]; s != nil {
			for _, page := range s.outdated {
				if !c.told[place{e, span{page.Start, page.End}}] {
					c.flaw(e, catalog.Flaw{Start: page.Start, End: page.End, Detail: page.Error()})
				}
			}
		}
		if c.affected[e] {
			r.Affected = append(r.Affected, e.FullName())
		}
	}
	counts, first := v.catalog.Counts(), survey.Stats[v.byDefault.Load().entry]
	r.Disks, r.Snapshots = counts.Disks, counts.Snapshots
	r.Extents, r.MappedBytes, r.TreePages = first.Extents, first.Mapped.Bytes(), first.Pages
}

func (c *checker) add(p Problem) {
	if len(c.report.Problems) == maxProblems {
		c.report.Omitted++
		return
	}
	c.report.Problems = append(c.report.Problems, p)
}

func (c *checker) use(r store.Run, isPage bool) string {
	if !isPage {
		c.report.DataBytes += r.Len.Bytes()
	} else if c.report.AllTreePages++; c.progress != nil {
		c.progress(c.report.AllTreePages, max(int64(c.volume.forest.Total().Pages), c.report.AllTreePages))
	}
	return verdicts[c.audit.Use(r)]
}

func (c *checker) flaw(e *catalog.Entry, f catalog.Flaw) {
	c.affected[e] = true
	// Past the report's limit, a second mention matters less than bounded memory.
	if len(c.told) < maxProblems {
		c.told[place{e, span{f.Start, f.End}}] = true
	}
	c.add(problemOf(e, f))
}

func problemOf(e *catalog.Entry, f catalog.Flaw) Problem {
	p := Problem{Detail: f.Detail, Disk: e.FullName()}
	p.Offset, p.Length = bytesOf(e.Size, f.Start, f.End)
	if p.Disk == "" {
		p.Detail += ", in a deleted disk or snapshot"
	}
	return p
}

func (c *checker) leak(r store.Run) {
	c.report.LeakedBytes += r.Len.Bytes()
	c.add(Problem{Leak: true, Detail: fmt.Sprintf("%d blocks at block %d are in use by nothing", r.Len, r.PBN)})
}
