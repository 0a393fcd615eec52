package volume

import (
	"context"

	"github.com/thinbd/thinbd/internal/catalog"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// newDraft opens a disk with no name, that starts from source unless that is nil.
// The caller ends it with publish or discard, and a crash discards it.
func (v *Volume) newDraft(source *Disk, size int64) (draft *Disk, err error) {
	err = v.administer(func() error {
		var from, e *catalog.Entry
		a := alteration{entries: 1, apply: func(gen mapping.Generation) { e = v.catalog.Draft(from, size, gen) }}
		if source != nil {
			from = source.entry
		}
		if from != nil && from.Kind == store.Disk {
			a.entries, a.frozen = 2, []*catalog.Entry{from}
		}
		if err := v.alter(a); err != nil {
			return err
		}
		draft = &Disk{diskState: v.stateOf(e)}
		return nil
	})
	return draft, err
}

// discard deletes a draft, and waits until its space is free or ctx ends. If it
// cannot, the volume has failed or is closed, and the next open sees to it.
func (v *Volume) discard(ctx context.Context, draft *Disk) {
	var job *catalog.Job
	if v.administer(func() (err error) {
		job, err = v.delete([]*catalog.Entry{draft.entry})
		return err
	}) == nil {
		_ = v.await(ctx, job) // the freeing goes on
	}
}

// discardLeftovers follows a recovery. Until then, the log may have records for a draft.
func (v *Volume) discardLeftovers() (err error) {
	if drafts := v.catalog.Drafts(); len(drafts) > 0 {
		v.log.Info().Int("count", len(drafts)).Msg("discarding receives, imports and exports that were cut short")
		_, err = v.delete(drafts)
	}
	return err
}
