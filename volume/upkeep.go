package volume

import (
	"context"
	"time"

	"github.com/thinbd/thinbd/internal/store"
)

// releaseDelay is how long retired blocks wait for the checkpoint that releases
// them, so that a burst of trims shares one.
const releaseDelay = time.Second

func (v *Volume) startUpkeep() {
	ctx, cancel := context.WithCancel(context.Background())
	v.stopUpkeep = cancel
	if v.opts.ReadOnly {
		return
	}
	v.reaper = reaper{make(chan struct{}, 1), make(chan struct{})}
	v.upkeep.Go(func() { v.reap(ctx) })
	// Punching can take long, and must not keep a checkpoint waiting.
	untidy := make(chan struct{}, 1)
	v.upkeep.Go(func() {
		for range untidy {
			v.sweep(ctx)
		}
	})
	v.upkeep.Go(func() {
		defer close(untidy)
		if err := v.maintain(ctx, untidy); err != nil {
			v.log.Error().Err(err).Msg("writes are refused from now on; mend the host and start again")
		}
	})
}

// maintain syncs and checkpoints when the store's backlog asks for it, until
// ctx ends or the store fails. With no backlog it has no timer running.
func (v *Volume) maintain(ctx context.Context, untidy chan<- struct{}) error {
	var aged, retired, pooled <-chan time.Time
	var alarm spaceAlarm
	for v.store.Err() == nil {
		b := v.store.Backlog()
		alarm.observe(&v.log, b.Used, b.Capacity)
		if aged == nil && (b.Unsynced || b.Surplus) {
			aged = time.After(v.opts.DirtyAge)
		}
		if retired == nil && b.Retired {
			retired = time.After(releaseDelay)
		}
		if pooled == nil && b.Pooled {
			pooled = time.After(releaseDelay)
		}
		if b.Untidy {
			select {
			case untidy <- struct{}{}:
			default:
			}
		}

		// An error from any of these has failed the store, which ends the loop.
		if b.Crowded && ctx.Err() == nil {
			_ = v.checkpointIf(func(b store.Backlog) bool { return b.Crowded })
			continue
		}
		select {
		case <-ctx.Done():
			return nil
		case <-v.store.Wake():
		case <-retired:
			retired = nil
			_ = v.checkpointIf(func(b store.Backlog) bool { return b.Retired })
		case <-pooled:
			pooled = nil
			v.store.ShedIdlePool()
		case <-aged:
			aged = nil
			_ = v.checkpointIf(func(b store.Backlog) bool { return b.Surplus })
			if v.store.Backlog().Unsynced {
				_ = v.store.Sync()
			}
		}
	}
	return v.store.Err()
}
