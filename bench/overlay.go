package main

import (
	"context"
	"strconv"
)

// overlayKind is a layout of a qcow2 overlay.
type overlayKind struct {
	suffix  string // of its contender's name
	options string // for qemu-img
}

var (
	defaultOverlay = overlayKind{"", "cluster_size=64k"}
	overlayKinds   = []overlayKind{defaultOverlay, {" with subclusters", "extended_l2=on,cluster_size=128k"}}
)

// create makes an empty overlay at path, on a backing file that it does not open.
func (k overlayKind) create(ctx context.Context, path, backing string) error {
	_, err := output(command(ctx, "qemu-img", "create", "-f", "qcow2", "-o", k.options,
		"-u", "-b", backing, "-F", "qcow2", path, strconv.Itoa(diskSize)))
	return err
}
