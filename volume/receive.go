package volume

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/internal/catalog"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/stream"
	"github.com/thinbd/thinbd/mapping"
)

// The reasons for which a stream is refused, beside those of any change.
var (
	// ErrStream is for one that is cut short, damaged or of another format.
	ErrStream = stream.ErrBad
	// ErrDiverged is for one that starts from another state than the disk is in.
	ErrDiverged = errors.New("the stream does not fit")
)

// Received is the outcome of [Volume.Receive].
type Received struct {
	// Snapshot is DISK@NAME, or "" if the stream names none.
	Snapshot string
	// Verified is false for a stream of Ceph's, which has no checksum and knows its base only by name.
	Verified bool
}

// Receive reads a stream from [Volume.Send] or Ceph's "rbd export-diff". A full
// one makes a new disk. An incremental one needs a disk that has no client, and is
// as it was at the stream's base. The disk then has the content that was sent, and
// a snapshot with the sender's name and ID.
//
// It is all or nothing, even across a crash. A read-only volume refuses before it reads r.
func (v *Volume) Receive(ctx context.Context, r io.Reader, disk string) (Received, error) {
	// 1. Refuse what can be refused before the data comes.
	name, err := catalog.ParseAs(store.Disk, disk)
	if err != nil {
		return Received{}, err
	} else if v.opts.ReadOnly {
		return Received{}, errReadOnly
	}
	in, err := stream.NewReader(r)
	if err != nil {
		return Received{}, err
	}
	name.Snapshot = in.To
	rc := receipt{volume: v, in: in, name: name}
	if err := v.administer(rc.prepare); err != nil {
		return Received{}, err
	}
	if rc.base != nil {
		defer rc.base.Close()
	}

	// 2. Apply the stream to a draft, which nobody else can see.
	if rc.draft, err = v.newDraft(rc.base, in.Size); err != nil {
		return Received{}, err
	}
	if err = rc.fill(ctx); err == nil {
		// 3. The stream is whole. One checkpoint makes the draft durable, and gives it its name.
		err = v.reshape(rc.publish)
	}
	if err != nil {
		v.discard(ctx, rc.draft)
		return Received{}, err
	}
	result := Received{Verified: in.Trailer != nil}
	if name.Snapshot != "" {
		result.Snapshot = name.String()
	}
	_ = v.await(ctx, rc.tidied) // this only removes nameless entries, so the receive is done either way
	return result, nil
}

// syncEvery is how many bytes a receive writes between two syncs.
const syncEvery = 32 << 20

// receipt is one call of Receive.
type receipt struct {
	volume      *Volume
	in          *stream.Reader
	name        catalog.Name
	base, draft *Disk // the base is nil for a full stream
	tidied      *catalog.Job

	unsynced int           // bytes
	written  chan struct{} // asks for a sync
}

// prepare opens the base. The caller holds adminMu.
func (rc *receipt) prepare() error {
	v := rc.volume
	if rc.in.Size < blockSize {
		return fmt.Errorf("%w: the stream's disk has %d bytes, and the least is 4 KiB", ErrDiskSize, rc.in.Size)
	}
	if _, err := catalog.Parse(rc.name.String()); err != nil {
		return fmt.Errorf("%w: its snapshot cannot keep its name: %s", ErrStream, err.Error())
	}
	var base *catalog.Entry
	if rc.in.From != "" {
		var err error
		if base, err = rc.findBase(); err != nil {
			return err
		}
	}
	disk, err := rc.checkNames(base)
	if err != nil || base == nil {
		return err
	}
	defer v.lockWhole(shared, disk).resume()
	if err := checkUnchanged(disk, base); err != nil {
		return err
	}
	rc.base = v.openEntry(base, "thinbd receive")
	return nil
}

// findBase looks among the disk's snapshots, and then at the one that it was cloned from.
func (rc *receipt) findBase() (*catalog.Entry, error) {
	c := rc.volume.catalog
	disk, err := c.Find(catalog.Name{Disk: rc.name.Disk})
	if err != nil {
		return nil, stream.Advise(fmt.Errorf("the stream has only the changes since %.140q, and %w", rc.in.From, err),
			"receive a full stream first, which `thinbd send` makes without --since")
	}
	if base, err := c.Find(catalog.Name{Disk: disk.Name, Snapshot: rc.in.From}); err == nil {
		return base, nil
	}
	if origin := c.Origins([]*catalog.Entry{disk})[0]; origin != nil && origin.Name == rc.in.From {
		return origin, nil
	}
	return nil, fmt.Errorf("%w: its base is %.140q, and disk %s has no such snapshot", ErrDiverged, rc.in.From, disk.Name)
}

// checkNames returns the disk that an incremental stream is for.
func (rc *receipt) checkNames(base *catalog.Entry) (disk *catalog.Entry, err error) {
	c, diskName := rc.volume.catalog, catalog.Name{Disk: rc.name.Disk}
	if _, err := c.Find(rc.name); err == nil && rc.name.Snapshot != "" {
		return nil, stream.Advise(fmt.Errorf("snapshot %s %w", rc.name, ErrExists),
			"if it came from this stream, there is nothing to do, and otherwise rename it or receive into another disk")
	}
	names := 0
	if base == nil {
		if names++; c.CheckUnused(diskName) != nil {
			return nil, stream.Advise(fmt.Errorf("a full stream makes a new disk, and disk %s %w", diskName, ErrExists),
				"to update it, send only the changes with `thinbd send --since`, or else choose another name")
		}
	} else if disk, err = c.Find(diskName); err != nil {
		return nil, err
	}
	if rc.name.Snapshot != "" {
		names++
	}
	if disk != nil {
		err = rc.volume.checkDetached(disk)
	}
	if err == nil {
		err = c.CheckRoom(names)
	}
	return disk, err
}

// checkUnchanged refuses a disk whose writes the stream would undo. Nothing may be writing to it.
func checkUnchanged(disk, base *catalog.Entry) (err error) {
	var found []mapping.Extent
	for at := mapping.LBN(0); at < mapping.MaxLBN && len(found) == 0 && err == nil; {
		found, at, err = disk.Tree.Diff(base.Tree, at, mapping.MaxLBN, nil)
	}
	if len(found) > 0 || disk.Size != base.Size {
		return fmt.Errorf("%w: disk %s has changed since its base, %s", ErrDiverged, disk.Name, base.FullName())
	}
	return err
}

// fill applies the whole stream to the draft.
func (rc *receipt) fill(ctx context.Context) error {
	// The sender may have rolled back to before a grow.
	if err := rc.draft.Zero(rc.in.Size, rc.draft.size.Load()-rc.in.Size); err != nil {
		return err
	}
	// The medium works while the stream comes in, so little is left for the commit.
	var syncing sync.WaitGroup
	rc.written = make(chan struct{}, 1)
	syncing.Go(func() {
		for range rc.written {
			_ = rc.volume.Sync() // if it fails, so does the next write
		}
	})
	defer syncing.Wait()
	defer close(rc.written)

	buf := aligned.Make(streamPiece)
	for ctx.Err() == nil {
		r, err := rc.in.Next()
		switch {
		case err == io.EOF: //nolint:errorlint // one that is wrapped is a failure
			return nil
		case err == nil && r.Zero:
			err = rc.draft.Zero(r.Offset, r.Length)
		case err == nil:
			err = rc.copyData(ctx, r, buf)
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (rc *receipt) copyData(ctx context.Context, r stream.Record, buf []byte) error {
	for off := r.Offset; off < r.Offset+r.Length && ctx.Err() == nil; {
		p, err := rc.in.Data(buf)
		if err == nil {
			_, err = rc.draft.WriteAt(p, off)
		}
		if err != nil {
			return err
		}
		off += int64(len(p))
		if rc.unsynced += len(p); rc.unsynced >= syncEvery {
			select {
			case rc.written <- struct{}{}:
			default:
			}
			rc.unsynced = 0
		}
	}
	return ctx.Err()
}

// publish checks again, since others have gone on meanwhile. The caller is in reshape.
func (rc *receipt) publish() error {
	v, p := rc.volume, catalog.Publication{Name: rc.name, Size: rc.in.Size}
	var base *catalog.Entry
	if rc.base != nil {
		base = rc.base.entry
	}
	if t := rc.in.Trailer; t != nil {
		if base != nil && t.FromID != base.ID {
			return fmt.Errorf("%w: it is for another base: its %q has the ID %x, and %s has %x", ErrDiverged, rc.in.From, t.FromID, base.FullName(), base.ID)
		}
		p.ID, p.Created = t.ToID, t.Created
	}
	disk, err := rc.checkNames(base)
	if err != nil {
		return err
	}
	a := alteration{entries: 1, apply: func(gen mapping.Generation) {
		rc.tidied = v.catalog.Publish(rc.draft.entry, p, gen)
		delete(v.disks, rc.draft.entry) // it is no longer writable
	}}
	if disk != nil {
		a.replaced, a.check = []*catalog.Entry{disk}, func() error { return checkUnchanged(disk, base) }
	}
	defer v.wakeReaper()
	return v.alter(a)
}
