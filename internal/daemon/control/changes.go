package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/volume"
)

// Change is a request to change disks or snapshots, whose result is an R. Its
// JSON form is the body of a POST to its route.
type Change[R Result] interface {
	route() string
	apply(ctx context.Context, d *Disks) (R, error)
}

// Result is what a change gives.
type Result interface{ Done | Freed | Grown }

// Done is the result of a change that has nothing to tell.
type Done struct{}

// Freed is the result of a [Delete].
type Freed struct {
	FreedBytes int64 `json:"freed_bytes"`
}

// Grown is the result of a [Grow].
type Grown struct {
	FromBytes int64 `json:"from_bytes"`
	SizeBytes int64 `json:"size_bytes"`
}

var errNoNames = &Refusal{BadRequest, "names is missing or empty"}

// Add makes an empty disk.
type Add struct {
	Name      string `json:"name"`
	SizeBytes int64  `json:"size_bytes"`
}

func (Add) route() string { return "/v1/add" }

func (c Add) apply(_ context.Context, d *Disks) (Done, error) { //nolint:unparam // every Change has a result
	if err := d.refuseAlias(c.Name); err != nil {
		return Done{}, err
	}
	return Done{}, d.Volume.Add(c.Name, c.SizeBytes)
}

// Snapshot takes snapshots, each named DISK@NAME, at one instant.
type Snapshot struct {
	Names []string `json:"names"`
}

func (Snapshot) route() string { return "/v1/snapshot" }

func (c Snapshot) apply(_ context.Context, d *Disks) (Done, error) { //nolint:unparam // every Change has a result
	if len(c.Names) == 0 {
		return Done{}, errNoNames
	}
	if err := d.refuseAlias(c.Names...); err != nil {
		return Done{}, err
	}
	return Done{}, d.Volume.Snapshot(c.Names...)
}

// Clone makes disks that start from a snapshot or a disk.
type Clone struct {
	Source string   `json:"source"`
	Names  []string `json:"names"`
}

func (Clone) route() string { return "/v1/clone" }

func (c Clone) apply(_ context.Context, d *Disks) (Done, error) {
	if len(c.Names) == 0 {
		return Done{}, errNoNames
	}
	if err := d.refuseAlias(c.Names...); err != nil {
		return Done{}, err
	}
	return Done{}, d.Volume.Clone(c.Source, c.Names...)
}

// Rollback returns a disk to one of its snapshots.
type Rollback struct {
	Snapshot string `json:"snapshot"`
}

func (Rollback) route() string { return "/v1/rollback" }

func (c Rollback) apply(ctx context.Context, d *Disks) (Done, error) { //nolint:unparam // every Change has a result
	err := onceDetached(ctx, func() error { return d.Volume.Rollback(c.Snapshot) })
	if err == nil && d.ClosesSoon {
		if err := d.Volume.FinishDeletes(ctx); errors.Is(err, context.Canceled) {
			return Done{}, &Refusal{Message: "interrupted; the disk is rolled back, but the space of what it dropped is not all free yet"}
		} else if err != nil {
			return Done{}, &Refusal{Message: fmt.Sprintf("the disk is rolled back, but the space of what it dropped is not all free: %v", err)}
		}
	}
	return Done{}, err
}

// Rename gives a disk or a snapshot another name.
type Rename struct {
	From string `json:"from"`
	To   string `json:"to"`
}

func (Rename) route() string { return "/v1/rename" }

func (c Rename) apply(ctx context.Context, d *Disks) (Done, error) { //nolint:unparam // every Change has a result
	names := []string{c.To}
	// A disk's snapshots are renamed with it.
	if short, ok := strings.CutPrefix(d.Alias, c.To+"@"); ok && slices.Contains(d.Volume.Names(), c.From+"@"+short) {
		names = append(names, d.Alias)
	}
	if err := d.refuseAlias(names...); err != nil {
		return Done{}, err
	}
	return Done{}, onceDetached(ctx, func() error { return d.Volume.Rename(c.From, c.To) })
}

// Delete deletes all of the named disks and snapshots, or none.
type Delete struct {
	Names         []string `json:"names"`
	WithSnapshots bool     `json:"with_snapshots"`
	DryRun        bool     `json:"dry_run"`
	NoWait        bool     `json:"no_wait"`
}

func (Delete) route() string { return "/v1/delete" }

func (c Delete) apply(ctx context.Context, d *Disks) (result Freed, err error) {
	if len(c.Names) == 0 {
		return Freed{}, errNoNames
	}
	options := volume.DeleteOptions{WithSnapshots: c.WithSnapshots, DryRun: c.DryRun, NoWait: c.NoWait}
	err = onceDetached(ctx, func() (err error) {
		result.FreedBytes, err = d.Volume.Delete(ctx, options, c.Names...)
		return err
	})
	if errors.Is(err, context.Canceled) && !c.DryRun {
		err = &Refusal{Stopping, "the server stopped during the delete; `thinbd list` shows whether the names are gone, " +
			"and if they are, the rest of their space is freed when the volume is next served"}
	}
	return result, err
}

// Grow makes a disk larger: to SizeBytes, or by ByBytes.
type Grow struct {
	Name      string `json:"name"` // empty for the default disk
	SizeBytes *int64 `json:"size_bytes,omitempty"`
	ByBytes   *int64 `json:"by_bytes,omitempty"`
}

func (Grow) route() string { return "/v1/grow" }

func (c Grow) apply(_ context.Context, d *Disks) (Grown, error) { return d.grow(c) }

func (c Grow) disk() string { return cmp.Or(c.Name, volume.DefaultDisk) }

func (c Grow) newSize(present int64) (int64, error) {
	switch {
	case (c.SizeBytes == nil) == (c.ByBytes == nil):
		return 0, &Refusal{BadRequest, "give either size_bytes or by_bytes"}
	case c.SizeBytes != nil && *c.SizeBytes < present:
		return 0, &Refusal{BadSize, fmt.Sprintf("%s is less than the %s of %q, and a disk cannot shrink; give the new total",
			bytesize.Exact(*c.SizeBytes), bytesize.Exact(present), c.disk())}
	case c.SizeBytes != nil:
		return *c.SizeBytes, nil
	case *c.ByBytes < 0:
		return 0, &Refusal{BadSize, "by_bytes is negative, and a disk cannot shrink"}
	case *c.ByBytes > volume.MaxSize-present:
		return 0, &Refusal{BadSize, fmt.Sprintf("%s more would take %q above the limit of 1 PiB; it has %s",
			bytesize.Exact(*c.ByBytes), c.disk(), bytesize.Exact(present))}
	}
	return present + *c.ByBytes, nil
}
