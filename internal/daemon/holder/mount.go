package holder

import (
	"fmt"
	"os"
	"strings"
)

// unescape undoes what the kernel does to a path in its table of mounts.
var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`).Replace

// MountPoint returns a place where the block device at path, or one of its
// partitions, is mounted.
func MountPoint(path string) (dir string, mounted bool) {
	device, ok := identify(path)
	if !ok || !device.isDevice {
		return "", false
	}
	table, _ := os.ReadFile("/proc/self/mounts") // what cannot be read has nothing to tell
	for line := range strings.Lines(string(table)) {
		fields := strings.Split(line, " ")
		if len(fields) < 2 || !strings.HasPrefix(fields[0], "/") {
			continue
		}
		if source, ok := identify(unescape(fields[0])); ok && source.isDevice && (source == device || source.isPartitionOf(device)) {
			return unescape(fields[1]), true
		}
	}
	return "", false
}

// isPartitionOf relies on sysfs, where a partition's folder is within its disk's.
func (id identity) isPartitionOf(disk identity) bool {
	parent, _ := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/../dev", id.major, id.minor))
	return string(parent) == fmt.Sprintf("%d:%d\n", disk.major, disk.minor)
}
