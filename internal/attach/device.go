package attach

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

const sectorSize = 512

// Device is the N of /dev/nbdN.
type Device uint32

// ParseDevice reads a device's path, a link to it, or its name, such as nbd0.
func ParseDevice(path string) (Device, error) {
	if target, err := filepath.EvalSymlinks(path); err == nil && filepath.Dir(target) == "/dev" {
		path = target
	}
	digits, named := strings.CutPrefix(strings.TrimPrefix(path, "/dev/"), "nbd")
	index, err := strconv.ParseUint(digits, 10, 20) // Linux has 20 bits of minor numbers
	if !named || err != nil || digits != strconv.FormatUint(index, 10) {
		return 0, errors.New("it is not a whole nbd device, such as /dev/nbd0")
	}
	return Device(index), nil
}

// String returns the device's path.
func (d Device) String() string { return "/dev/" + d.name() }

func (d Device) name() string { return fmt.Sprint("nbd", uint32(d)) }

func (d Device) sysfs(file string) string { return filepath.Join("/sys/block", d.name(), file) }

// readLine returns "" for a file that cannot be read, as those of a device cannot once it has gone.
func readLine(path string) string {
	text, _ := os.ReadFile(path)
	return strings.TrimSpace(string(text))
}

// configured reports whether any program has attached the device. That stays so
// after a disconnect, until the device's last user has closed it.
func (d Device) configured() bool { return readLine(d.sysfs("pid")) != "" }

// Size returns the size in bytes that the kernel gives the device.
func (d Device) Size() int64 {
	sectors, _ := strconv.ParseInt(readLine(d.sysfs("size")), 10, 64) // 0 if it has gone
	return sectors * sectorSize
}

// setTimer sets the time after which the driver looks at a request in flight.
func (d Device) setTimer(interval time.Duration) error {
	return os.WriteFile(d.sysfs("queue/io_timeout"), strconv.AppendInt(nil, interval.Milliseconds(), 10), 0)
}

// restoreTimer sets Linux's default. The timer outlasts an attachment, and a
// short one would break the next client if it used several connections.
func (d Device) restoreTimer() {
	_ = d.setTimer(30 * time.Second) // where this fails, so did the change
}

// activity is a reading of a device's I/O counters.
type activity struct {
	busy      bool // requests are in flight
	completed uint64
}

// counted reports whether the kernel counts the device's requests. Like every file
// under queue/, this one cannot be read while setTimer is waiting.
func (d Device) counted() bool { return readLine(d.sysfs("queue/iostats")) == "1" }

func (d Device) activity() (a activity) {
	// The columns of the kernel's Documentation/block/stat.rst.
	const reads, writes, inFlight, discards, flushes = 0, 4, 8, 11, 15
	for column, field := range strings.Fields(readLine(d.sysfs("stat"))) {
		n, _ := strconv.ParseUint(field, 10, 64)
		switch column {
		case reads, writes, discards, flushes:
			a.completed += n
		case inFlight:
			a.busy = n > 0
		}
	}
	return a
}

// recorded returns the devices that this package has attached, in order.
func recorded() (handles []handle) {
	folders, _ := filepath.Glob("/sys/block/nbd*") // the pattern is valid
	for _, folder := range folders {
		if d, err := ParseDevice(filepath.Base(folder)); err == nil {
			if r, ok := parseRecord(readLine(d.sysfs("backend"))); ok {
				handles = append(handles, handle{Device: d, record: r})
			}
		}
	}
	slices.SortFunc(handles, func(a, b handle) int { return int(a.Device) - int(b.Device) })
	return handles
}

// ByDisk returns this host's devices that are attached to thinbd servers, by the
// ID of their disk. A copy of a disk has the same ID.
func ByDisk() map[string][]Device {
	devices := map[string][]Device{}
	for _, h := range recorded() {
		if h.record.resumable() {
			devices[h.record.disk.ID] = append(devices[h.record.disk.ID], h.Device)
		}
	}
	return devices
}

// settleTime is how long another process may be expected to hold on to a device
// in passing, as udev does to probe it, and a keeper does on its way out.
const settleTime = 2 * time.Second

// settles reports whether done comes true within settleTime.
func settles(done func() bool) bool {
	for deadline := time.Now().Add(settleTime); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}
