package control

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/volume"
)

// minHostBytes is the free space below which a file system counts as full.
// Some refuse writes before the last block is gone.
const minHostBytes = 1 << 20

// MisplacedRemedy is what to do about a server whose file has lost its name.
const MisplacedRemedy = `do not stop the server before you have read "A deleted or moved file" in operations.md`

func diagnose(s volume.Stats, hostFull bool) (Health, []string) {
	problems := []string{} // never null
	if s.Err != nil {
		problems = append(problems, fmt.Sprintf("it takes no more writes: %v", s.Err))
	}
	if s.DamagedReads > 0 {
		problems = append(problems, "a page of the map is damaged; stop the server and run `thinbd check`")
	}
	if s.Unrecovered != nil {
		problems = append(problems, fmt.Sprintf("some flushed changes are missing: %v", s.Unrecovered))
	}
	if !s.ReadOnly {
		problems = append(problems, spaceProblems(s, hostFull)...)
	}
	if s.Resize.Err != nil {
		problems = append(problems, fmt.Sprintf("the cache could not be resized: %v", s.Resize.Err))
	}
	switch {
	case s.Err != nil:
		return Failed, problems
	case len(problems) > 0:
		return Degraded, problems
	}
	return Healthy, problems
}

func spaceProblems(s volume.Stats, hostFull bool) (problems []string) {
	if s.Capacity > 0 {
		switch percent := 100 * s.UsedBytes / s.Capacity; {
		case percent >= store.NearlyFull:
			problems = append(problems, fmt.Sprintf("it is nearly full, at %d%% of its capacity; trim the disk now, "+
				"or if writes have failed, see \"A full disk\" in operations.md before any repair", percent))
		case percent >= store.RunningLow:
			problems = append(problems, fmt.Sprintf("it is running out of space, at %d%% of its capacity; trim the disk to free some", percent))
		}
	}
	if hostFull {
		problems = append(problems, "the host's file system is full; free space there before any repair on the disk")
	}
	return problems
}

// hostIsFull reports whether file is known to lie on a full file system. That
// of a device node says nothing of the device.
func hostIsFull(file string) bool {
	var (
		stat unix.Stat_t
		fs   unix.Statfs_t
	)
	if unix.Stat(file, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFREG || unix.Statfs(file, &fs) != nil {
		return false
	}
	// A file system without a limit reports no blocks at all.
	return fs.Blocks > 0 && fs.Bavail*uint64(fs.Frsize) < minHostBytes
}
