package control

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/nbd"
	"github.com/thinbd/thinbd/resize"
	"github.com/thinbd/thinbd/volume"
)

func TestHealth(t *testing.T) {
	fault, atCapacity := io.ErrShortWrite, fmt.Errorf("%w: %w", store.ErrAtCapacity, syscall.ENOSPC)
	unseen := slices.Clone(Causes)
	for _, c := range []struct {
		stats   volume.Stats
		waiting int
		health  Health
		causes  []Cause
		last    string // is in the last sentence
	}{
		{volume.Stats{UsedBytes: 100}, 0, Healthy, nil, ""},
		{volume.Stats{UsedBytes: 79, Capacity: 100}, 0, Healthy, nil, ""},
		{volume.Stats{UsedBytes: 100, Capacity: 100, ReadOnly: true}, 0, Healthy, nil, ""},
		{volume.Stats{Caveat: fault}, 0, Healthy, nil, ""},
		{volume.Stats{UsedBytes: 80, Capacity: 100}, 0, Degraded, []Cause{LowSpace}, "running out of space"},
		{volume.Stats{UsedBytes: 95, Capacity: 100}, 0, Degraded, []Cause{LowSpace}, "nearly full"},
		{volume.Stats{UsedBytes: 100, Capacity: 100, NoSpace: atCapacity}, 0, Degraded, []Cause{NoSpace}, "thinbd capacity"},
		{volume.Stats{NoSpace: syscall.ENOSPC}, 0, Degraded, []Cause{NoSpace}, "free space on the host"},
		{volume.Stats{NoSpace: syscall.EDQUOT}, 0, Degraded, []Cause{NoSpace}, "raise the quota"},
		{volume.Stats{NoSpace: syscall.EFBIG}, 0, Degraded, []Cause{NoSpace}, "limit on the size of files"},
		{volume.Stats{NoSpace: syscall.ENOSPC}, 2, Degraded, []Cause{NoSpace, WritesWaiting}, "free space on the host"},
		{volume.Stats{}, 1, Degraded, []Cause{WritesWaiting}, "thinbd capacity"},
		{volume.Stats{Misplaced: fault}, 0, Degraded, []Cause{Misplaced}, "do not stop the server"},
		{volume.Stats{IOError: fault, ReadOnly: true}, 0, Degraded, []Cause{IOError}, fault.Error()},
		{volume.Stats{Unrecovered: fault}, 0, Degraded, []Cause{ChangesMissing}, fault.Error()},
		{volume.Stats{Resize: resize.Progress{Err: fault}}, 0, Degraded, []Cause{ResizeFailed}, fault.Error()},
		{volume.Stats{DamagedReads: 1}, 0, Degraded, []Cause{MapDamaged}, "thinbd check"},
		{volume.Stats{Err: fault, Misplaced: io.EOF}, 0, Failed, []Cause{Misplaced, WritesStopped}, fault.Error()},
	} {
		api := newAPI(&fakeVolume{stats: c.stats})
		api.NBD = func() nbd.Stats { return nbd.Stats{WaitingWrites: c.waiting} }
		s := api.status()
		if s.Health != c.health || !slices.Equal(s.Causes, c.causes) || len(s.Problems) != len(c.causes) ||
			len(s.Problems) > 0 && !strings.Contains(s.Problems[len(s.Problems)-1], c.last) {
			t.Errorf("got %s %q %q; want %s %q and %q", s.Health, s.Causes, s.Problems, c.health, c.causes, c.last)
		}
		if s.WaitingWrites != c.waiting || (s.Caveat != "") != (c.stats.Caveat != nil) {
			t.Errorf("%d writes wait, and the caveat is %q; want %d and %v", s.WaitingWrites, s.Caveat, c.waiting, c.stats.Caveat)
		}
		unseen = slices.DeleteFunc(unseen, func(cause Cause) bool { return slices.Contains(s.Causes, cause) })
	}
	if len(unseen) > 0 {
		t.Errorf("no case has the causes %q", unseen)
	}
}
