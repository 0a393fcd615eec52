package control

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/thinbd/thinbd/volume"
)

// Target is where a command sends its requests about disks: to a volume's server,
// or to a volume that the command has opened. The requests have no time limit.
type Target struct {
	// Exactly one is set.
	client *Client
	disks  *Disks

	onStream func()
}

// Served returns the target of a server.
func Served(c *Client) Target { return Target{client: c, onStream: func() {}} }

// Opened returns the target of a volume that the caller will close when it is done.
// It calls onStream when a diff, send or receive begins, since those last for as long
// as the other end of their stream makes them.
func Opened(v *volume.Volume, onStream func()) Target {
	return Target{disks: &Disks{Volume: v, ClosesSoon: true}, onStream: onStream}
}

// IsServed reports whether a server has the volume.
func (t Target) IsServed() bool { return t.client != nil }

// Apply makes a change.
func Apply[R Result](ctx context.Context, t Target, change Change[R]) (result R, err error) {
	if !t.IsServed() {
		return explained(change.apply(ctx, t.disks))
	}
	body, err := json.Marshal(change)
	if err != nil {
		return result, err
	}
	return call(ctx, t.client, http.MethodPost, change.route(), string(body), func(R) bool { return true })
}

// Grow is [Apply], but also works with an older server that knows only one disk.
// An upgrade of the package leaves such a server running while its disk is mounted.
func (t Target) Grow(ctx context.Context, change Grow) (Grown, error) {
	grown, err := Apply(ctx, t, change)
	if !errors.Is(err, errOlderServer) || change.disk() != volume.DefaultDisk {
		return grown, err
	}
	before, err := t.client.Status(ctx)
	if err != nil {
		return Grown{}, err
	}
	size, err := change.newSize(before.SizeBytes)
	if err == nil {
		_, err = t.client.putSize(ctx, sizeRoute, size)
	}
	return Grown{before.SizeBytes, size}, err
}

// List describes each disk, by name, followed by its snapshots, oldest first.
func (t Target) List(ctx context.Context) ([]Disk, error) {
	if !t.IsServed() {
		return explained(t.disks.list(ctx))
	}
	return call(ctx, t.client, http.MethodGet, disksRoute, "", func(all []Disk) bool { return all != nil })
}

// Held returns the data that only deleted origins still hold.
func (t Target) Held(ctx context.Context) (Held, error) {
	if !t.IsServed() {
		return explained(t.disks.held(ctx))
	}
	return call(ctx, t.client, http.MethodGet, heldRoute, "", func(Held) bool { return true })
}

// Info describes the volume.
func (t Target) Info(ctx context.Context) (Info, error) {
	if !t.IsServed() {
		return NewInfo(t.disks.Volume.Stats()), nil
	}
	status, err := t.client.Status(ctx)
	return status.Info, err
}

// SetCapacity limits the volume's space, or with 0 removes the limit. It returns
// the capacity that the volume then has.
func (t Target) SetCapacity(ctx context.Context, size int64) (int64, error) {
	if t.IsServed() {
		status, err := t.client.SetCapacity(ctx, size)
		return status.CapacityBytes, err
	}
	if err := t.disks.Volume.SetCapacity(size); err != nil {
		return 0, asRefusal(err)
	}
	return t.disks.Volume.Stats().Capacity, nil
}

// FreedBytes returns what deletes have freed since the volume was opened.
func (t Target) FreedBytes(ctx context.Context) (int64, error) {
	if !t.IsServed() {
		return t.disks.Volume.Stats().FreedBytes, nil
	}
	status, err := t.client.Status(ctx)
	return status.FreedBytes, err
}

// explained gives an error the form that it would have from a server.
func explained[T replyBody](result T, err error) (T, error) {
	if err != nil {
		return result, asRefusal(err)
	}
	return result, nil
}
