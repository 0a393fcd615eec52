package control

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/nbd"
	"github.com/thinbd/thinbd/volume"
)

// Cause names a kind of problem, for scripts and as the label of a metric.
type Cause string

// The values of Cause.
const (
	Misplaced      Cause = "misplaced"
	WritesStopped  Cause = "failed"
	IOError        Cause = "io_error"
	MapDamaged     Cause = "map_damaged"
	ChangesMissing Cause = "changes_missing"
	NoSpace        Cause = "no_space"
	LowSpace       Cause = "low_space"
	WritesWaiting  Cause = "writes_waiting"
	ResizeFailed   Cause = "resize_failed"
)

// Causes lists every Cause, in the order in which problems are shown. A
// misplaced file is first, since to stop the server for another would lose it.
var Causes = []Cause{Misplaced, WritesStopped, IOError, MapDamaged, ChangesMissing, NoSpace, LowSpace, WritesWaiting, ResizeFailed}

// MisplacedRemedy is what to do about a server whose file has lost its name.
const MisplacedRemedy = `do not stop the server before you have read "A deleted or moved file" in operations.md`

// Problems has a sentence for each thing that is wrong, with its remedy. The
// status and the metrics both come from it.
type Problems map[Cause]string

// Diagnose finds the problems of a volume and its server.
func Diagnose(s volume.Stats, server nbd.Stats) Problems {
	p := make(Problems)
	note := func(cause Cause, format string, err error) {
		if err != nil {
			p[cause] = fmt.Sprintf(format, err)
		}
	}
	note(Misplaced, "%v; "+MisplacedRemedy, s.Misplaced)
	note(WritesStopped, `%v; once the cause is gone, follow "Restarting the server" in operations.md, `+
		"and restore a backup if the volume does not open", s.Err)
	if store.IsTakenOver(s.Err) {
		note(WritesStopped, "%v; move the clients to that host, and stop this server", s.Err)
	}
	note(IOError, "%v; look for the cause in the host's kernel log, and copy off what has no backup", s.IOError)
	note(ChangesMissing, "some flushed changes are missing: %v; `thinbd check --help` shows how to copy off the rest", s.Unrecovered)
	note(ResizeFailed, "the data cache could not be resized: %v; mend that, and run `thinbd cache resize --data` again", s.DataResize.Err)
	note(ResizeFailed, "the cache could not be resized: %v; mend that, and run `thinbd cache resize` again", s.Resize.Err)
	if s.DamagedReads > 0 {
		p[MapDamaged] = "a page of the map is damaged or unreadable; detach the clients, stop the server and run `thinbd check`"
	}
	if !s.ReadOnly {
		p.noteSpace(s, server.WaitingWrites)
	}
	return p
}

func (p Problems) noteSpace(s volume.Stats, waitingWrites int) {
	var deleting string
	if s.Disks+s.Snapshots > 1 {
		deleting = "delete a snapshot or a disk (`thinbd list` shows what each would free), or "
	}
	remedy := deleting + spaceRemedy(s.NoSpace)
	if s.NoSpace != nil {
		p[NoSpace] = fmt.Sprintf(`it is full: %v; %s; if writes have failed, see "A full disk" in operations.md before any repair`,
			s.NoSpace, remedy)
	}
	if waitingWrites > 0 {
		p[WritesWaiting] = "writes are waiting for space, and will fail when --full-wait runs out; " + remedy
	}
	if s.Capacity == 0 || errors.Is(s.NoSpace, store.ErrAtCapacity) {
		return
	}
	switch percent := 100 * s.UsedBytes / s.Capacity; {
	case percent >= store.NearlyFull:
		p[LowSpace] = fmt.Sprintf("it is nearly full, at %d%% of its capacity; %s", percent, deleting+capacityRemedy)
	case percent >= store.RunningLow:
		p[LowSpace] = fmt.Sprintf("it is running out of space, at %d%% of its capacity; %s", percent, deleting+capacityRemedy)
	}
}

const capacityRemedy = "trim a disk, or raise the capacity with `thinbd capacity`, after enlarging a block device that it fills"

// spaceRemedy says how to make the room whose lack is err. That is nil if the
// lack has just ended.
func spaceRemedy(err error) string {
	switch {
	case errors.Is(err, store.ErrAtCapacity):
		return capacityRemedy
	case errors.Is(err, syscall.EDQUOT):
		return "raise the quota on the host, delete other files that count against it, or trim a disk"
	case errors.Is(err, syscall.EFBIG):
		return "trim a disk, raise the server's limit on the size of files, or move the volume to a file system that allows longer ones"
	case errors.Is(err, syscall.ENOSPC):
		return "free space on the host, or trim a disk"
	}
	return "free space on the host, " + capacityRemedy
}

// Health sums the problems up.
func (p Problems) Health() Health {
	switch {
	case p.Has(WritesStopped):
		return Failed
	case len(p) > 0:
		return Degraded
	}
	return Healthy
}

// Has reports whether there is a problem with that cause.
func (p Problems) Has(cause Cause) bool { return p[cause] != "" }

// list returns the problems in the order of Causes. Neither result is nil,
// which would be null in JSON.
func (p Problems) list() (causes []Cause, sentences []string) {
	causes, sentences = []Cause{}, []string{}
	for _, cause := range Causes {
		if p.Has(cause) {
			causes, sentences = append(causes, cause), append(sentences, p[cause])
		}
	}
	return causes, sentences
}
