package control

import (
	"bytes"
	"context"
	"io"
	"strings"

	"github.com/thinbd/thinbd/internal/stream"
)

// Difference is a range in which two states of a disk differ. Scripts rely on its JSON names.
type Difference struct {
	OffsetBytes int64 `json:"offset_bytes"`
	LengthBytes int64 `json:"length_bytes"`
	Zero        bool  `json:"zero"` // the second state has a hole there
}

// Received is the result of a receive.
type Received struct {
	Snapshot string `json:"snapshot"` // its full name; empty if the stream names none
	Verified bool   `json:"verified"` // false for a stream that has no checksum
}

// diff calls each for every range in which to differs from from, in order.
func (d *Disks) diff(ctx context.Context, from, to string, each func(Difference) error) error {
	const client = "thinbd diff"
	before, err := d.Volume.OpenDisk(from, client)
	if err != nil {
		return err
	}
	defer before.Close()
	after, err := d.Volume.OpenDisk(to, client)
	if err != nil {
		return err
	}
	defer after.Close()
	size, err := after.Size()
	if err != nil {
		return err
	}
	for found, err := range after.Diff(before, 0, size) {
		if err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := each(Difference{found.Offset, found.Length, found.Zero}); err != nil {
			return err
		}
	}
	return nil
}

// send takes since as DISK@NAME, or as just NAME for a snapshot of the disk that is sent.
func (d *Disks) send(ctx context.Context, w io.Writer, name, since string) error {
	if since != "" && !strings.Contains(since, "@") {
		disk, _, _ := strings.Cut(name, "@")
		since = disk + "@" + since
	}
	return d.Volume.Send(ctx, w, name, since)
}

func (d *Disks) receive(ctx context.Context, r io.Reader, disk string) (Received, error) {
	names := []string{disk}
	if strings.HasPrefix(d.Alias, disk+"@") {
		// Only the stream knows the name of the new snapshot.
		var start bytes.Buffer
		if s, err := stream.NewReader(io.TeeReader(r, &start)); err == nil { // or else the volume will say what is wrong
			names = append(names, disk+"@"+s.To)
		}
		r = io.MultiReader(&start, r)
	}
	if err := d.refuseAlias(names...); err != nil {
		return Received{}, err
	}
	got, err := d.Volume.Receive(ctx, r, disk)
	return Received{got.Snapshot, got.Verified}, err
}
