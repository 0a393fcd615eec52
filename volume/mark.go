package volume

import (
	"errors"

	"github.com/thinbd/thinbd/internal/store"
)

// withMark adds to site what the store needs to keep a mark.
func (v *Volume) withMark(site store.Site) store.Site {
	site.Shared, site.Cancel = v.opts.Shared, v.opts.Cancel
	site.OnWait = func(holder string) {
		v.log.Warn().Str("holder", holder).Msg("another host has not released the volume; watching its mark to see whether it is alive")
	}
	return site
}

// placeMark ends the upgrade of a volume whose format had no mark. A full volume
// must still open, so it does without until a later open finds room.
func (v *Volume) placeMark() error {
	placed, err := v.store.PlaceMark()
	if errors.Is(err, store.ErrNoRoomForMark) && !v.opts.Shared {
		v.log.Warn().Err(err).Msg("nothing keeps another host from writing to this volume")
		return nil
	}
	if err != nil || !placed {
		return err
	}
	return v.checkpoint(false)
}

// releaseMark comes after the last I/O. It comes before the shared memory is
// unmapped, since the loss of the mark is noted there.
func (v *Volume) releaseMark() error {
	if v.store == nil {
		return nil
	}
	return v.store.ReleaseMark()
}
