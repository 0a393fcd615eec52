package volume

import (
	"context"
	"fmt"
	"io"

	"github.com/thinbd/thinbd/internal/base/aligned"
	"github.com/thinbd/thinbd/internal/catalog"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/stream"
)

// streamPiece is the most data that a send or a receive holds at a time.
const streamPiece = 1 << 20

// Send writes the snapshot DISK@NAME to w, for [Volume.Receive] or Ceph's
// "rbd import-diff". With since, which names a related snapshot, it writes only their
// difference. Given a disk, it sends that as it is at one instant. Neither can
// be deleted meanwhile. If it refuses, it has written nothing.
func (v *Volume) Send(ctx context.Context, w io.Writer, name, since string) (err error) {
	const client = "thinbd send or export"
	source, err := v.OpenDisk(name, client)
	if err != nil {
		return err
	}
	defer source.Close()
	var header stream.Header
	var trailer stream.Trailer
	var base *Disk
	if since != "" {
		if _, err := catalog.ParseAs(store.Snapshot, since); err != nil {
			return err
		}
		if base, err = v.OpenDisk(since, client); err != nil {
			return err
		}
		defer base.Close()
		if err := source.checkRelated(base); err != nil {
			return err
		}
		header.From, trailer.FromID = base.entry.Name, base.entry.ID
	}

	if e := source.entry; e.Kind == store.Snapshot {
		header.To, trailer.ToID, trailer.Created = e.Name, e.ID, e.Created
	} else if !source.ReadOnly() && v.store.Err() == nil { // otherwise nobody can change it
		if source, err = v.newDraft(source, blockSize); err != nil {
			return fmt.Errorf("hold %s still, which is needless for a snapshot, or while the volume is not served: %w", name, err)
		}
		defer v.discard(ctx, source)
	}
	header.Size = source.size.Load()
	out := stream.NewWriter(w, header)
	if err := source.sendDifferences(ctx, out, base, header.Size); err != nil {
		return err
	}
	if err := v.store.ConfirmReads(); err != nil { // a stream without its end is refused
		return err
	}
	return out.Close(trailer)
}

func (d *Disk) sendDifferences(ctx context.Context, out *stream.Writer, base *Disk, size int64) error {
	buf := aligned.Make(streamPiece)
	return d.eachDifference(base, 0, size, func(diff Difference) error {
		if diff.Zero {
			return out.Zero(diff.Offset, diff.Length)
		}
		for off, end := diff.Offset, diff.Offset+diff.Length; off < end; off += streamPiece {
			if err := ctx.Err(); err != nil {
				return err
			}
			p := buf[:min(streamPiece, end-off)]
			if _, err := d.ReadAt(p, off); err != nil {
				return err
			}
			if err := out.Data(p, off); err != nil {
				return err
			}
		}
		return nil
	})
}
