package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/thinbd/thinbd/internal/attach"
	"github.com/thinbd/thinbd/internal/daemon/control"
)

// deviceWait is how long grow waits for this machine's devices to take a new size.
const deviceWait = 15 * time.Second

// awaitDevices waits until the devices that have the disk show its new size, and
// returns a clause that says who has it.
func awaitDevices(ctx context.Context, t control.Target, disk string, size int64) string {
	devices := devicesOf(ctx, t, disk)
	if len(devices) == 0 {
		return "devices from `thinbd attach` take the new size by themselves, and other clients when they next connect"
	}
	behind := slices.Clone(devices)
	for deadline := time.Now().Add(deviceWait); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if behind = slices.DeleteFunc(behind, func(d attach.Device) bool { return d.Size() >= size }); len(behind) == 0 {
			return fmt.Sprintf("the new size has reached %s, so grow the file system next, for ext4 with `resize2fs %s`", joinDevices(devices), devices[0])
		}
	}
	return fmt.Sprintf("the new size has not reached %s yet; if its keeper has ended, run the same `thinbd attach` again", joinDevices(behind))
}

func devicesOf(ctx context.Context, t control.Target, disk string) []attach.Device {
	attached := attach.ByDisk()
	if len(attached) == 0 {
		return nil // a list can take long
	}
	disks, _ := t.List(ctx) // the disk has grown, even if this fails
	if i := slices.IndexFunc(disks, func(d control.Disk) bool { return d.Name == disk }); i >= 0 {
		return attached[disks[i].ID]
	}
	return nil
}

func joinDevices(devices []attach.Device) string {
	paths := make([]string, len(devices))
	for i, d := range devices {
		paths[i] = d.String()
	}
	return strings.Join(paths, " and ")
}
