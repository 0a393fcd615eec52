package main

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	resizesPerRound = 3
	resizePoll      = 5 * time.Millisecond
)

// direction sums the resizes to one size, and the steady states that they led to.
type direction struct {
	name             string
	percent          int
	resizing, steady span
}

// measureResizes grows and shrinks the cache in turn, under the Zipf load. One
// resize is too short to measure well, so their reads and times are summed.
func (b *cacheBench) measureResizes(ctx context.Context) (*table, error) {
	grow, shrink := &direction{name: "Grow", percent: 100}, &direction{name: "Shrink", percent: 10}
	cycles := resizesPerRound * b.rounds
	err := b.underLoad(ctx, loads[0], shrink.percent, func(ctx context.Context, s session) error {
		for range cycles {
			for _, d := range []*direction{grow, shrink} {
				if err := s.during(&d.resizing, func() error { return s.resize(ctx, b.cacheBytes(d.percent)) }); err != nil {
					return err
				}
				if err := s.awaitReads(ctx, b.warmUp(d.percent)); err != nil {
					return err
				}
				if err := s.during(&d.steady, func() error { return sleep(ctx, b.period/2) }); err != nil {
					return err
				}
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}

	slower := min(grow.steady.iops(), shrink.steady.iops())
	t := newTable("Resize, mean of "+fmt.Sprint(cycles), "Took, ms", "IOPS meanwhile", "IOPS afterwards", "÷ slower steady state")
	for _, d := range []*direction{grow, shrink} {
		t.add(fmt.Sprintf("%s to %d%%", d.name, d.percent), tenths(millis(d.resizing.took)/float64(cycles)),
			whole(d.resizing.iops()), whole(d.steady.iops()), ratio(d.resizing.iops(), slower))
	}
	return t, nil
}

// resize returns when the cache has that size.
func (s session) resize(ctx context.Context, size int64) error {
	status, err := s.control.ResizeCache(ctx, size)
	for err == nil && status.Cache.Resizing {
		if err = sleep(ctx, resizePoll); err == nil {
			status, err = s.control.Status(ctx)
		}
	}
	if err == nil && status.Cache.ResizeError != "" {
		return errors.New(status.Cache.ResizeError)
	}
	return err
}
