package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

const (
	pauseWriters = 4
	snapshotGap  = 100 * time.Millisecond // from the end of a snapshot to the start of the next
)

// interval is a stretch of time, counted from the start of a load.
type interval struct{ start, end time.Duration }

func (i interval) length() time.Duration { return i.end - i.start }

func (i interval) overlaps(other interval) bool { return i.start < other.end && other.start < i.end }

// timeline is what happened during one run of the write load.
type timeline struct {
	writes, snapshots []interval
	length            time.Duration
}

// latencies is what the writes of several runs took.
type latencies struct {
	rates       []float64 // of each run
	all, during []time.Duration
	worst       []time.Duration // the longest write during each snapshot
}

// add takes in a run, of which the writes that overlap a moment count as during a snapshot.
func (l *latencies) add(run timeline, moments []interval) {
	l.rates = append(l.rates, float64(len(run.writes))/run.length.Seconds())
	worst := make([]time.Duration, len(moments))
	for _, w := range run.writes {
		l.all = append(l.all, w.length())
		if slices.ContainsFunc(moments, w.overlaps) {
			l.during = append(l.during, w.length())
		}
		for i, moment := range moments {
			if w.overlaps(moment) {
				worst[i] = max(worst[i], w.length())
			}
		}
	}
	l.worst = append(l.worst, slices.DeleteFunc(worst, func(d time.Duration) bool { return d == 0 })...)
}

func (b *snapshotBench) pause(ctx context.Context) (*table, error) {
	t := newTable("Under a write load")
	for _, name := range []string{
		"Writes a second", "All writes: median, µs", "All writes: longest, µs", "Writes during snapshots: median, µs",
		"Longest write during a snapshot: median, µs", "Longest write during any snapshot, µs", "Snapshots taken", "A snapshot: median, ms",
	} {
		t.add(name)
	}
	addColumn := func(title string, l latencies, snapshots []interval) {
		took := "-"
		if len(snapshots) > 0 {
			took = tenths(medianOf(snapshots, func(i interval) float64 { return millis(i.length()) }))
		}
		t.header = append(t.header, title)
		for i, cell := range []string{
			whole(median(l.rates)), whole(medianOf(l.all, micros)), whole(micros(slices.Max(l.all))), whole(medianOf(l.during, micros)),
			whole(medianOf(l.worst, micros)), whole(micros(slices.Max(l.worst))), fmt.Sprint(len(snapshots)), took,
		} {
			t.rows[i] = append(t.rows[i], cell)
		}
	}

	for _, extents := range b.mapSizes() {
		var runs [2][]timeline // with snapshots, and without
		err := b.inTurns(len(runs), func(_, i int) error {
			return b.serveMap(ctx, extents, func(s *server) error {
				run, err := b.underWrites(ctx, s, i == 0)
				runs[i] = append(runs[i], run)
				return err
			})
		})
		if err != nil {
			return nil, err
		}
		var with, without latencies
		var snapshots []interval
		for round, run := range runs[0] {
			with.add(run, run.snapshots)
			without.add(runs[1][round], run.snapshots)
			snapshots = append(snapshots, run.snapshots...)
		}
		if len(with.during) == 0 || len(without.during) == 0 {
			return nil, errors.New("no write was under way during any snapshot; is the machine busy?")
		}
		addColumn(extentsLabel(extents), with, snapshots)
		addColumn("Same moments, no snapshots", without, nil)
	}
	return t, nil
}

// underWrites scatters writes over the span of the big map for one period. Most
// fall in holes, so they change the map whether or not there are snapshots.
func (b *snapshotBench) underWrites(ctx context.Context, s *server, withSnapshots bool) (run timeline, err error) {
	err = s.withClients(make([]string, pauseWriters), func(clients []*client) error {
		ctx, stop := context.WithCancel(ctx)
		start := time.Now()
		writes, errs := make([][]interval, len(clients)), make([]error, len(clients))
		var writers sync.WaitGroup
		for i, c := range clients {
			writers.Go(func() {
				random := rand.New(rand.NewPCG(1, uint64(i)))
				for ctx.Err() == nil && errs[i] == nil {
					off, began := random.Int64N(b.bigExtents*stride/blockSize)*blockSize, time.Since(start)
					errs[i] = c.write(off)
					writes[i] = append(writes[i], interval{began, time.Since(start)})
				}
			})
		}

		err := sleep(ctx, snapshotGap)
		for first := true; err == nil && (first || time.Since(start) < b.period); first = false {
			if withSnapshots {
				began := time.Since(start)
				err = s.snapshot(ctx, snapshotOfDefault(fmt.Sprint(len(run.snapshots))))
				run.snapshots = append(run.snapshots, interval{began, time.Since(start)})
			}
			err = errors.Join(err, sleep(ctx, snapshotGap))
		}
		stop()
		writers.Wait()
		run.length, run.writes = time.Since(start), slices.Concat(writes...)
		return errors.Join(err, errors.Join(errs...))
	})
	return run, err
}
