package main

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// idleStep is one way to make a snapshot or a clone.
type idleStep struct {
	name     string
	snapshot bool
	do       func(ctx context.Context, s *server, n int) error
}

// idleSteps are in order: each clone is of the snapshot before it.
func (b *snapshotBench) idleSteps() []idleStep {
	bySocket := func(n int) string { return snapshotOfDefault(fmt.Sprint("socket", n)) }
	byCommand := func(n int) string { return snapshotOfDefault(fmt.Sprint("command", n)) }
	return []idleStep{
		{"Snapshot, control socket", true, func(ctx context.Context, s *server, n int) error { return s.snapshot(ctx, bySocket(n)) }},
		{"Clone, control socket", false, func(ctx context.Context, s *server, n int) error {
			return s.clone(ctx, bySocket(n), fmt.Sprint("socket", n))
		}},
		{"Snapshot, whole command", true, func(ctx context.Context, s *server, n int) error {
			_, err := b.runThinbd(ctx, "snapshot", s.disk, byCommand(n))
			return err
		}},
		{"Clone, whole command", false, func(ctx context.Context, s *server, n int) error {
			_, err := b.runThinbd(ctx, "clone", s.disk, byCommand(n), fmt.Sprint("command", n))
			return err
		}},
	}
}

func (b *snapshotBench) idle(ctx context.Context) (*table, error) {
	type key struct {
		step    string
		extents int64
	}
	sizes, steps, random := b.mapSizes(), b.idleSteps(), newRand()
	times := make(map[key][]time.Duration)
	err := b.inTurns(len(sizes), func(_, i int) error {
		return b.serveMap(ctx, sizes[i], func(s *server) error {
			for n := range b.repeats {
				for _, step := range steps {
					if step.snapshot { // or it would have nothing new to keep
						if err := s.writeAndFlush(random.Int64N(sizes[i]) * stride); err != nil {
							return err
						}
					}
					took, err := timed(func() error { return step.do(ctx, s, n) })
					if err != nil {
						return err
					}
					at := key{step.name, sizes[i]}
					times[at] = append(times[at], took)
				}
			}
			return nil
		})
	})
	if err != nil {
		return nil, err
	}

	t := newTable("On an idle served volume, ms", extentsLabel(sizes[0]), "Longest", extentsLabel(sizes[1]), "Longest", "Big ÷ small")
	for _, step := range steps {
		small, big := times[key{step.name, sizes[0]}], times[key{step.name, sizes[1]}]
		t.add(step.name, tenths(medianOf(small, millis)), tenths(millis(slices.Max(small))),
			tenths(medianOf(big, millis)), tenths(millis(slices.Max(big))), ratio(medianOf(big, millis), medianOf(small, millis)))
	}
	return t, nil
}
