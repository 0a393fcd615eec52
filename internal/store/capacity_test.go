package store_test

import (
	"errors"
	"testing"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

func newStore(t *testing.T, disk *simdisk.Disk, capacity int64) *store.Store {
	t.Helper()
	must(t, store.Format(disk.Open(), store.Layout{Size: 1 << 30, Capacity: capacity}, false))
	s, err := store.Open(disk.Open(), false, store.Site{})
	must(t, err)
	checkpoint(t, s)
	return s
}

func TestAHigherCapacityWaitsForItsCommit(t *testing.T) {
	s := newStore(t, simdisk.New(simdisk.Options{}), 2<<20)
	_, err := s.Allocate(0, 0, 1000)
	must(t, err)
	must(t, s.SetCapacity(4<<20))
	cp, err := s.Cut(store.State{}, false)
	must(t, err)
	if _, err := s.Allocate(0, 1000, 1); !errors.Is(err, store.ErrAtCapacity) {
		t.Errorf("before the commit: %v", err)
	}
	must(t, s.Commit(cp))
	_, err = s.Allocate(0, 1000, 1)
	must(t, err)
}

func TestAWriteInFlightMayEndBeyondALoweredCapacity(t *testing.T) {
	disk := simdisk.New(simdisk.Options{})
	s := newStore(t, disk, 8<<20)
	e, err := s.Allocate(0, 0, 1000)
	must(t, err)
	must(t, s.SetCapacity(2<<20))
	checkpoint(t, s)
	must(t, s.WriteData(make([]byte, e.Len.Bytes()), e.PBN.Offset()))
	s.Log(0, e)
	must(t, s.Sync())

	s, err = store.Open(disk.Open(), false, store.Site{})
	must(t, err)
	if got := s.Findings().Changes; got != 1 {
		t.Errorf("the log has %d changes", got)
	}
}

func TestASweepStopsAtALoweredCapacity(t *testing.T) {
	const capacity = 2 << 20
	disk := simdisk.New(simdisk.Options{Size: 16 << 20})
	must(t, store.Format(disk.Open(), store.Layout{Size: 1 << 30}, false))
	var reached int64
	s, err := store.Open(disk.Open().SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.Punch {
			reached = max(reached, c.Off+c.Length)
		}
		return nil
	}), false, store.Site{})
	must(t, err)
	must(t, s.SetCapacity(capacity))
	if must(t, s.Sweep(t.Context())); reached != capacity {
		t.Errorf("the sweep reached byte %d", reached)
	}
}
