package volume

import (
	"context"
	"errors"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// spaceRounds is how many checkpoints it takes to release all that can be.
const spaceRounds = 2

// makeRoom is what a tree calls when the log or the metadata reserve cannot
// take another change.
func (v *Volume) makeRoom(c mapping.Change) error {
	err := v.store.MakeRoom(c)
	if !v.recovered && store.IsNoSpace(err) {
		// A crash, or the loss of the space map, leaves free blocks that the host still holds.
		v.sweep(context.Background())
		err = v.store.MakeRoom(c)
	}
	if !errors.Is(err, store.ErrNoRoom) || !v.recovered {
		return err
	}
	return v.checkpointIf(func(store.Backlog) bool { return !v.store.HasRoom(c) })
}

// allocateReserve makes the reserve real before the replay draws on it.
func (v *Volume) allocateReserve() error {
	err := v.store.AllocateReserve()
	if store.IsNoSpace(err) {
		v.sweep(context.Background())
		err = v.store.AllocateReserve()
	}
	return err
}

// seekSpace reports whether a first write that failed with err is worth another
// try. Space that trims have freed is never a reason for ENOSPC, even if the
// upkeep has not come round to it. The caller's rounds starts at 0.
func (v *Volume) seekSpace(err error, rounds *int) bool {
	switch {
	case errors.Is(err, store.ErrNoRoom):
		return v.checkpointIf(func(b store.Backlog) bool { return b.Crowded }) == nil
	case errors.Is(err, store.ErrReleasing):
		// This is no round, as others may take the blocks and trim them again.
		return v.checkpointIf(releasable) == nil && v.store.Err() == nil
	case !store.IsNoSpace(err) || *rounds == spaceRounds:
		return false
	}
	*rounds++
	if v.checkpointIf(releasable) != nil {
		return false
	}
	if *rounds == spaceRounds && !errors.Is(err, store.ErrAtCapacity) {
		v.sweep(context.Background()) // as a last resort
	}
	return true
}

// reclaim gives the space of free blocks back to the host.
func (v *Volume) reclaim() { v.warnUnpunched(v.store.Reclaim()) }

// sweep is reclaim with the sweep that follows a crash, which can take long.
func (v *Volume) sweep(ctx context.Context) { v.warnUnpunched(v.store.Sweep(ctx)) }

func (v *Volume) warnUnpunched(err error) {
	if err != nil {
		v.log.Warn().Err(err).Msg("freed space stays allocated on the host until it is reused or the volume is opened again")
	}
}
