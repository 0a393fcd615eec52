package control

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/thinbd/thinbd/volume"
)

// A client that has disconnected stays attached until the server has noticed, and
// has finished its requests. A change waits this long for that.
const (
	detachWait = 500 * time.Millisecond
	detachPoll = 5 * time.Millisecond
)

// Disks carries out requests about the disks and snapshots of an open volume, for
// a server and for a command that has opened the volume itself.
type Disks struct {
	Volume *volume.Volume

	// Alias is the server's --name, which no other disk may take. It may be empty.
	Alias string

	// ClosesSoon is set by a command. Nothing can then be left to the background.
	ClosesSoon bool

	// OnGrow, unless it is nil, is told the export name and the new size of a disk that has grown.
	OnGrow func(export string, size int64)

	growMu sync.Mutex // keeps a disk's size as it is between a look and a grow
}

// Kind tells a disk from a snapshot.
type Kind string

// The values of Kind.
const (
	KindDisk     Kind = "disk"
	KindSnapshot Kind = "snapshot"
)

// Disk describes a disk or a snapshot. Scripts rely on its JSON names.
type Disk struct {
	Name        string    `json:"name"`
	Kind        Kind      `json:"kind"`
	ID          string    `json:"id"`
	Origin      string    `json:"origin"`  // empty if it has none
	Created     time.Time `json:"created"` // zero if unknown
	SizeBytes   int64     `json:"size_bytes"`
	MappedBytes int64     `json:"mapped_bytes"`
	UniqueBytes int64     `json:"unique_bytes"`
	Clients     int       `json:"clients"`
}

// Held is the data that only deleted origins still hold.
type Held struct {
	HeldBytes int64 `json:"held_bytes"`
}

// list describes the named disks and snapshots, or with no name all of them.
func (d *Disks) list(ctx context.Context, names ...string) ([]Disk, error) {
	infos, err := d.Volume.List(ctx, names...)
	if err != nil {
		return nil, err
	}
	all := make([]Disk, len(infos))
	for i, info := range infos {
		all[i] = Disk{
			Name: info.Name, Kind: KindDisk, ID: info.ID, Origin: info.Origin, Created: info.Created.UTC().Truncate(time.Second),
			SizeBytes: info.Size, MappedBytes: info.MappedBytes, UniqueBytes: info.UniqueBytes, Clients: len(info.Clients),
		}
		if info.Snapshot {
			all[i].Kind = KindSnapshot
		}
	}
	return all, nil
}

func (d *Disks) describe(ctx context.Context, name string) (Disk, error) {
	found, err := d.list(ctx, name)
	if err != nil {
		return Disk{}, err
	}
	return found[0], nil
}

// grow serves both routes that make a disk larger.
func (d *Disks) grow(c Grow) (Grown, error) {
	d.growMu.Lock()
	defer d.growMu.Unlock()
	present, err := d.sizeOf(c.disk())
	if err != nil {
		return Grown{}, err
	}
	size, err := c.newSize(present)
	if err != nil {
		return Grown{}, err
	}
	if err := d.Volume.GrowDisk(c.disk(), size); err != nil {
		return Grown{}, err
	}
	if d.OnGrow != nil {
		d.OnGrow(d.exportOf(c.disk()), size)
	}
	return Grown{present, size}, nil
}

// exportOf returns the name under which a disk or snapshot is served.
func (d *Disks) exportOf(disk string) string {
	if disk == volume.DefaultDisk && d.Alias != "" {
		return d.Alias
	}
	return disk
}

// diskOf undoes exportOf.
func (d *Disks) diskOf(export string) string {
	if export == d.Alias {
		return volume.DefaultDisk
	}
	return export
}

// sizeOf avoids describe, which may have to read maps or wait for a long list.
func (d *Disks) sizeOf(name string) (int64, error) {
	disk, err := d.Volume.OpenDisk(name, "thinbd grow")
	if err != nil {
		return 0, err
	}
	size, err := disk.Size()
	return size, errors.Join(err, disk.Close())
}

func (d *Disks) held(ctx context.Context) (Held, error) {
	bytes, err := d.Volume.HeldBytes(ctx)
	return Held{bytes}, err
}

// refuseAlias refuses a new name that clients would take for the default disk.
func (d *Disks) refuseAlias(names ...string) error {
	for _, name := range names {
		if name == d.Alias && name != "" && name != volume.DefaultDisk {
			return &Refusal{Exists, fmt.Sprintf("%q is the server's --name for the disk %q; choose another name", name, volume.DefaultDisk)}
		}
	}
	return nil
}

// onceDetached repeats a change for a moment while it finds a client attached.
func onceDetached(ctx context.Context, change func() error) error {
	for deadline := time.Now().Add(detachWait); ; {
		err := change()
		if !errors.Is(err, volume.ErrAttached) || time.Now().After(deadline) {
			return err
		}
		select {
		case <-time.After(detachPoll):
		case <-ctx.Done():
			return err
		}
	}
}
