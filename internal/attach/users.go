package attach

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// InUseError says what keeps a device from being detached.
type InUseError struct {
	Use    string // such as "/dev/nbd0p1 is mounted on /mnt"
	Remedy string
}

func (e *InUseError) Error() string { return e.Use + "; " + e.Remedy }

// part is a device, or one of its partitions.
type part struct {
	path    string
	number  string // MAJOR:MINOR
	holders []string
}

func (d Device) parts() (parts []part) {
	partitions, _ := filepath.Glob(d.sysfs(d.name() + "p*")) // the pattern is valid
	for _, folder := range append([]string{d.sysfs("")}, partitions...) {
		holders, _ := filepath.Glob(folder + "/holders/*")
		parts = append(parts, part{"/dev/" + filepath.Base(folder), readLine(folder + "/dev"), holders})
	}
	return parts
}

// lastingUse returns a mount of the device, or a device that is built on it, or nil.
func (d Device) lastingUse() *InUseError {
	mounts := readLine("/proc/self/mountinfo")
	for _, p := range d.parts() {
		if dir, mounted := p.mountPoint(mounts); mounted {
			return &InUseError{fmt.Sprintf("%s is mounted on %s", p.path, dir), "unmount it first"}
		}
		if len(p.holders) > 0 {
			holder := cmp.Or(readLine(p.holders[0]+"/dm/name"), filepath.Base(p.holders[0]))
			return &InUseError{fmt.Sprintf("%s is part of the device %s", p.path, holder), "stop that device first"}
		}
	}
	return nil
}

// unescape undoes what the kernel does to a path in its table of mounts.
var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`).Replace

func (p part) mountPoint(mountinfo string) (dir string, mounted bool) {
	const number, point, source = 2, 4, 1 // the last counts from the separator
	for line := range strings.Lines(mountinfo) {
		before, after, _ := strings.Cut(line, " - ")
		mount, filesystem := strings.Fields(before), strings.Fields(after)
		// btrfs gives a number of its own, so only the source shows its device.
		if len(mount) > point && len(filesystem) > source && (mount[number] == p.number || filesystem[source] == p.path) {
			return unescape(mount[point]), true
		}
	}
	return "", false
}

// opener returns a process that has the device open, or nil. It goes by the names
// of open files, since to ask a file about itself can wait for the very device.
func (d Device) opener() *InUseError {
	parts := d.parts()
	files, _ := filepath.Glob("/proc/[0-9]*/fd/*") // the pattern is valid
	for _, file := range files {
		path, err := os.Readlink(file)
		if err == nil && slices.ContainsFunc(parts, func(p part) bool { return p.path == path }) {
			process := filepath.Dir(filepath.Dir(file))
			use := fmt.Sprintf("%s is open in %s (process %s)", path, readLine(process+"/comm"), filepath.Base(process))
			return &InUseError{use, "wait for that program, or end it"}
		}
	}
	return nil
}
