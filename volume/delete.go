package volume

import (
	"cmp"
	"context"
	"os"

	"github.com/thinbd/thinbd/internal/catalog"
	"github.com/thinbd/thinbd/mapping"
)

// DeleteOptions say how to delete.
type DeleteOptions struct {
	// WithSnapshots deletes each disk's snapshots too.
	WithSnapshots bool
	// DryRun only says what would be freed. It works on a read-only volume, and
	// on disks that clients have open.
	DryRun bool
	// NoWait returns 0 as soon as the names are gone.
	NoWait bool
}

// Delete deletes disks and snapshots, all of them or none, and returns how many
// bytes of data that has freed. One that several others descend from loses only its
// name, and keeps its data for them; see [Volume.HeldBytes]. Delete needs no free
// space, and takes time in proportion to what it frees.
//
// Once the names are gone, the freeing goes on even if ctx ends, and after a
// crash or Close it resumes with the next Open.
func (v *Volume) Delete(ctx context.Context, opts DeleteOptions, names ...string) (freedBytes int64, err error) {
	var set []*catalog.Entry
	choose := func() (err error) {
		set, err = v.catalog.CheckDelete(names, opts.WithSnapshots)
		return err
	}
	if opts.DryRun {
		var freed mapping.Blocks
		err := v.forecast(choose, func(f *catalog.Forecast) (err error) {
			freed, err = f.Delete(ctx, set)
			return err
		})
		return freed.Bytes(), err
	}

	var job *catalog.Job
	err = v.administer(func() error {
		if err := cmp.Or(choose(), ctx.Err()); err != nil {
			return err
		}
		if err := v.checkDetached(set...); err != nil {
			return err
		}
		job, err = v.delete(set)
		return err
	})
	if err != nil || opts.NoWait {
		return 0, err
	}
	if err := v.await(ctx, job); err != nil {
		return 0, err
	}
	return job.Freed.Bytes(), nil
}

// delete takes away entries that have no client. The caller holds adminMu, or has the volume to itself.
func (v *Volume) delete(set []*catalog.Entry) (job *catalog.Job, err error) {
	defer v.wakeReaper()
	err = v.alter(alteration{replaced: set, apply: func(mapping.Generation) {
		job = v.catalog.Delete(set)
		for _, e := range set {
			if s := v.disks[e]; s != nil {
				s.gone.Store(true)
				delete(v.disks, e)
			}
		}
	}})
	return job, err
}

// FinishDeletes waits until the space of all that has been deleted or rolled back is free.
func (v *Volume) FinishDeletes(ctx context.Context) error {
	if v.opts.ReadOnly {
		return errReadOnly
	}
	job := v.catalog.Barrier()
	v.wakeReaper()
	return v.await(ctx, job)
}

func (v *Volume) await(ctx context.Context, job *catalog.Job) error {
	select {
	case <-job.Done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-v.reaper.stopped:
		return cmp.Or(v.store.Err(), os.ErrClosed)
	}
}
