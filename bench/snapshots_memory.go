package main

import (
	"context"
	"errors"
	"slices"
)

// footprint is a server's memory, in bytes.
type footprint struct{ resident, heap float64 }

// footprint reads the resident memory first, as finding the live heap takes a collection.
func (s *server) footprint(ctx context.Context) (footprint, error) {
	resident, err := s.memory()
	if err != nil {
		return footprint{}, err
	}
	profile, err := s.get(ctx, "/debug/pprof/heap?gc=1&debug=1")
	if err != nil {
		return footprint{}, err
	}
	heap, err := numberAfter("# HeapAlloc = ", profile)
	return footprint{resident, heap}, err
}

// footprints has a figure for each start of a server. Two starts on one volume
// can differ by several MiB of resident memory, so the table has the least too.
type footprints []footprint

func (all footprints) figures() (leastResident, resident, heap float64) {
	residents := make([]float64, len(all))
	for i, f := range all {
		residents[i] = f.resident
	}
	return slices.Min(residents), median(residents), medianOf(all, func(f footprint) float64 { return f.heap })
}

func (b *snapshotBench) cloneMemory(ctx context.Context) (*table, error) {
	original, err := b.mapOf(ctx, b.bigExtents)
	if err != nil {
		return nil, err
	}
	var without, justMade, restarted footprints
	start := func(path string, into *footprints, first func(*server) error) error {
		return b.withServer(ctx, thinbd, path, false, func(s *server) error {
			err := first(s)
			got, footprintErr := s.footprint(ctx)
			*into = append(*into, got)
			return errors.Join(err, footprintErr)
		})
	}
	restarts := func(path string, into *footprints) (err error) {
		for i := 0; i < b.repeats && err == nil; i++ {
			err = start(path, into, func(*server) error { return nil })
		}
		return err
	}
	for range b.rounds {
		err := b.withCopy(ctx, original, func(path string) error {
			if err := restarts(path, &without); err != nil {
				return err
			}
			err := start(path, &justMade, func(s *server) error {
				_, err := s.cloneDefault(ctx, b.idleClones)
				return err
			})
			if err != nil {
				return err
			}
			return restarts(path, &restarted)
		})
		if err != nil {
			return nil, err
		}
	}

	t := newTable("Server with "+extentsLabel(b.bigExtents)+", MiB", "Resident", "Added", "Least resident", "Added", "Live Go heap", "Added")
	baseLeast, baseResident, baseHeap := without.figures()
	row := func(name string, of footprints) {
		least, resident, heap := of.figures()
		t.add(name, tenths(resident/mib), tenths((resident-baseResident)/mib),
			tenths(least/mib), tenths((least-baseLeast)/mib), tenths(heap/mib), tenths((heap-baseHeap)/mib))
	}
	clones := whole(float64(b.idleClones)) + " idle clones"
	row("No clone", without)
	row(clones+", just made in one call", justMade)
	row(clones+", after a restart", restarted)
	return t, nil
}
