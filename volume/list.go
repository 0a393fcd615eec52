package volume

import (
	"context"
	"encoding/hex"
	"time"

	"github.com/thinbd/thinbd/internal/catalog"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// DiskInfo describes a disk or a snapshot. Sizes are in bytes.
type DiskInfo struct {
	Name     string // DISK or DISK@NAME
	Snapshot bool
	ID       string    // it stays through a rename and a rollback
	Origin   string    // the nearest snapshot that it descends from, or ""
	Created  time.Time // zero for the disk of a volume that was made in format 1

	Size        int64
	MappedBytes int64    // the part that is not a hole, shared or not
	UniqueBytes int64    // the data that deleting it alone would free
	Clients     []string // as given to OpenDisk
}

// List describes the given disks and snapshots, or with no name all of them, in
// the order of [Volume.Names]. After a deletion, it may have to read parts of
// the maps of that one's neighbours, once.
func (v *Volume) List(ctx context.Context, names ...string) ([]DiskInfo, error) {
	var entries []*catalog.Entry
	var infos []DiskInfo
	err := v.forecast(func() (err error) {
		if entries, err = v.lookUp(names); err == nil {
			infos = v.describe(entries)
		}
		return err
	}, func(f *catalog.Forecast) error {
		for i, e := range entries {
			unique, err := f.Unique(ctx, e)
			if err != nil {
				return err
			}
			infos[i].UniqueBytes = unique.Bytes()
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return infos, nil
}

func (v *Volume) lookUp(names []string) (entries []*catalog.Entry, err error) {
	if len(names) == 0 {
		return v.catalog.Named(), nil
	}
	entries = make([]*catalog.Entry, len(names))
	for i := 0; i < len(names) && err == nil; i++ {
		entries[i], err = v.catalog.Lookup(names[i])
	}
	return entries, err
}

func (v *Volume) describe(entries []*catalog.Entry) []DiskInfo {
	infos := make([]DiskInfo, len(entries))
	for i, origin := range v.catalog.Origins(entries) {
		e, info := entries[i], &infos[i]
		*info = DiskInfo{
			Name: e.FullName(), Snapshot: e.Kind == store.Snapshot, ID: hex.EncodeToString(e.ID[:]),
			Size: e.Size, MappedBytes: e.Tree.Root().Mapped.Bytes(), Clients: v.clientsOf(e),
		}
		if origin != nil {
			info.Origin = origin.FullName()
		}
		if e.Created != 0 {
			info.Created = time.Unix(0, e.Created)
		}
	}
	return infos
}

// Names returns the names of the disks in order, each followed by those of its
// snapshots, oldest first. After Close it returns none.
func (v *Volume) Names() (names []string) {
	_ = v.administer(func() error {
		for _, e := range v.catalog.Named() {
			names = append(names, e.FullName())
		}
		return nil
	})
	return names
}

// HeldBytes returns how much data no disk or snapshot has, and a deleted one
// holds because several others descend from it. That space comes back once at
// most one of them is left. It may have to read the maps of those deleted ones.
func (v *Volume) HeldBytes(ctx context.Context) (int64, error) {
	var held mapping.Blocks
	err := v.forecast(func() error { return nil }, func(f *catalog.Forecast) (err error) {
		held, err = f.Held(ctx)
		return err
	})
	return held.Bytes(), err
}

// forecast calls choose while the catalog stands still, and then use with a copy of
// the catalog from that instant. Use may take long. It holds up only rollbacks, the
// end of a receive, the freeing of deleted space, and other forecasts.
func (v *Volume) forecast(choose func() error, use func(*catalog.Forecast) error) error {
	if err := v.enter(); err != nil {
		return err
	}
	defer v.leave()
	v.forecastMu.Lock()
	defer v.forecastMu.Unlock()
	v.adminMu.Lock()
	err, f := choose(), v.catalog.Forecast()
	v.adminMu.Unlock()
	if err != nil {
		return err
	}
	return use(f)
}
