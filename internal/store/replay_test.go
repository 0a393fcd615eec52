package store_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/thinbd/thinbd/internal/simdisk"
	"github.com/thinbd/thinbd/internal/store"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func checkpoint(t *testing.T, s *store.Store) {
	t.Helper()
	cp, err := s.Cut(s.Findings().State, false)
	must(t, err)
	must(t, s.Commit(cp))
}

// Each recovery gets three blocks further, makes a checkpoint and crashes.
func TestReplayGoesOnFromItsLastCheckpoint(t *testing.T) {
	disk := simdisk.New(simdisk.Options{})
	must(t, store.Format(disk.Open(), store.Layout{Size: 1 << 30, LogSize: 64 << 10}, false))
	s, err := store.Open(disk.Open(), false)
	must(t, err)
	checkpoint(t, s)
	var want, got []store.PBN
	for i := range store.LBN(5) {
		for range 20 {
			s.FreePage(s.NewPage()) // so that the log has reserve records too
		}
		e, err := s.Allocate(i*1000, 4)
		must(t, err)
		must(t, s.WriteData(make([]byte, e.Len.Bytes()), e.PBN.Offset()))
		s.Mapped(e)
		want = append(want, e.PBN, e.PBN+1, e.PBN+2, e.PBN+3)
	}
	must(t, s.Sync())

	for err = store.ErrNoRoom; errors.Is(err, store.ErrNoRoom); checkpoint(t, s) {
		s, err = store.Open(disk.Open(), false)
		must(t, err)
		room := store.Blocks(3)
		err = s.Replay(func(e store.Extent) (store.Blocks, error) {
			n := min(e.Len, room)
			for i := range store.PBN(n) {
				s.Mapped(store.Extent{LBN: e.LBN + store.LBN(i), PBN: e.PBN + i, Len: 1})
				got = append(got, e.PBN+i)
			}
			if room -= n; n < e.Len {
				return n, store.ErrNoRoom
			}
			return n, nil
		})
		if len(got) > len(want) {
			break
		}
	}
	must(t, err)
	if !slices.Equal(got, want) {
		t.Errorf("replayed blocks %v, want %v", got, want)
	}
}
