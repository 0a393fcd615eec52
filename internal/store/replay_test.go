package store_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/internal/testing/seed"
	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func checkpoint(t *testing.T, s *store.Store) {
	t.Helper()
	cp, err := s.Cut(store.State{}, false)
	must(t, err)
	must(t, s.Commit(cp))
}

// Each recovery gets three blocks further, makes a checkpoint and crashes.
func TestReplayGoesOnFromItsLastCheckpoint(t *testing.T) {
	disk := simdisk.New(simdisk.Options{})
	must(t, store.Format(disk.Open(), store.Layout{Size: 1 << 30, LogSize: 64 << 10}, false))
	s, err := store.Open(disk.Open(), false, store.Site{})
	must(t, err)
	checkpoint(t, s)
	var want, got []store.PBN
	for i := range store.LBN(5) {
		for range 20 {
			s.RetirePage(s.NewPage()) // so that the log has reserve records too
		}
		e, err := s.Allocate(0, i*1000, 4)
		must(t, err)
		must(t, s.WriteData(make([]byte, e.Len.Bytes()), e.PBN.Offset()))
		s.Log(0, e)
		want = append(want, e.PBN, e.PBN+1, e.PBN+2, e.PBN+3)
	}
	must(t, s.Sync())

	for err = store.ErrNoRoom; errors.Is(err, store.ErrNoRoom); checkpoint(t, s) {
		s, err = store.Open(disk.Open(), false, store.Site{})
		must(t, err)
		room := 3
		err = s.Replay(func(_ store.Slot, e store.Extent) (store.Blocks, error) {
			for n := range e.Len {
				next := e.After(n)
				if s.Findings().Resumed && slices.Contains(got, next.PBN) {
					continue
				}
				if room--; room < 0 {
					return n, store.ErrNoRoom
				}
				s.Log(0, store.Extent{LBN: next.LBN, PBN: next.PBN, Len: 1})
				got = append(got, next.PBN)
			}
			return e.Len, nil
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

// The log has maps and unmaps that overlap. Each recovery gets a
// few blocks further, makes a checkpoint and crashes.
func TestReplayGoesOnAmongOverlappingChanges(t *testing.T) {
	const blocks = 40
	rng := seed.Rand(t)
	for range 30 {
		disk := simdisk.New(simdisk.Options{})
		must(t, store.Format(disk.Open(), store.Layout{Size: 1 << 30, LogSize: 64 << 10}, false))
		s, err := store.Open(disk.Open(), false, store.Site{})
		must(t, err)
		checkpoint(t, s)

		var want, got [blocks]store.PBN
		for stretch := range 6 {
			for range 8 {
				lbn := rng.IntN(blocks)
				part := want[lbn:min(lbn+1+rng.IntN(6), blocks)]
				if stretch%2 == 1 {
					clear(part)
					s.Log(0, store.Extent{LBN: store.LBN(lbn), Len: store.Blocks(len(part))})
				} else {
					e, err := s.Allocate(0, store.LBN(lbn), store.Blocks(len(part)))
					must(t, err)
					must(t, s.WriteData(make([]byte, e.Len.Bytes()), e.PBN.Offset()))
					s.Log(0, e)
					for i := range store.PBN(e.Len) {
						part[i] = e.PBN + i
					}
				}
			}
		}
		must(t, s.Sync())

		for err = store.ErrNoRoom; errors.Is(err, store.ErrNoRoom); checkpoint(t, s) {
			s, err = store.Open(disk.Open(), false, store.Site{})
			must(t, err)
			room := 1 + rng.IntN(5) // only a block that changes takes any
			err = s.Replay(func(_ store.Slot, e store.Extent) (store.Blocks, error) {
				for n := range e.Len {
					next := e.After(n)
					if got[next.LBN] == next.PBN {
						continue
					}
					if room--; room < 0 {
						return n, store.ErrNoRoom
					}
					if got[next.LBN] != 0 {
						s.Retire(store.Extent{PBN: got[next.LBN], Len: 1})
					}
					if !next.Hole() {
						s.Log(0, store.Extent{LBN: next.LBN, PBN: next.PBN, Len: 1})
					}
					got[next.LBN] = next.PBN
				}
				return e.Len, nil
			})
		}
		if must(t, err); got != want {
			t.Fatalf("the replay left\n%v, want\n%v", got, want)
		}
	}
}
