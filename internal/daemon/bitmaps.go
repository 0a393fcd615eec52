package daemon

import (
	"errors"
	"io/fs"
	"strings"

	"github.com/thinbd/thinbd/volume"
)

// exportedDisk is a disk or snapshot as the NBD server sees it. It has a dirty
// bitmap for each related snapshot that clients may see.
type exportedDisk struct {
	*volume.Disk
	exports exports
	prefix  string // DISK@, which starts the names of the same disk's snapshots
	client  string
}

// Bitmaps names the snapshots of the same disk, in their short form.
func (d *exportedDisk) Bitmaps() (names []string) {
	for _, name := range d.exports.volume.Names() {
		if short, ok := strings.CutPrefix(name, d.prefix); ok && d.exports.allowed.match(name) {
			names = append(names, short)
		}
	}
	return names
}

// OpenBitmap takes DISK@SNAP or SNAP, and keeps that snapshot from being deleted until it is closed.
func (d *exportedDisk) OpenBitmap(name string) (func(off, length int64, mark func(off, length int64) bool) error, func() error, error) {
	if !strings.Contains(name, "@") {
		name = d.prefix + name
	}
	if !d.exports.allowed.match(name) {
		return nil, nil, fs.ErrNotExist
	}
	since, err := d.exports.volume.OpenDisk(name, "the dirty bitmap of "+d.client)
	if errors.Is(err, volume.ErrNotFound) || errors.Is(err, volume.ErrName) {
		return nil, nil, fs.ErrNotExist
	} else if err != nil {
		return nil, nil, err
	}
	dirty := func(off, length int64, mark func(off, length int64) bool) error {
		for found, err := range d.Diff(since, off, length) {
			if err != nil || !mark(found.Offset, found.Length) {
				return err
			}
		}
		return nil
	}
	// Any other failure belongs to that part of the disk, and the client gets it when it asks there.
	if errors.Is(dirty(0, 1, func(_, _ int64) bool { return false }), volume.ErrUnrelated) {
		return nil, nil, errors.Join(fs.ErrNotExist, since.Close())
	}
	return dirty, since.Close, nil
}
