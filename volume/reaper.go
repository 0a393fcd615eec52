package volume

import (
	"context"

	"github.com/thinbd/thinbd/internal/catalog"
	"github.com/thinbd/thinbd/internal/store"
)

// reaper is the goroutine that frees the blocks of deleted disks and snapshots.
type reaper struct{ wake, stopped chan struct{} }

func (v *Volume) wakeReaper() {
	select {
	case v.reaper.wake <- struct{}{}:
	default:
	}
}

// reap works through the catalog's queue, until ctx ends or the store fails.
func (v *Volume) reap(ctx context.Context) {
	defer close(v.reaper.stopped)
	worked := false // since the last job ended
	for ctx.Err() == nil && v.store.Err() == nil {
		if _, ok := v.catalog.Next(); !ok {
			select {
			case <-v.reaper.wake:
			case <-ctx.Done():
			}
			continue
		}
		job := v.reapStep()
		if job == nil {
			worked = true
			continue
		}
		if worked {
			if v.checkpointIf(always) != nil {
				return
			}
			v.reclaim()
		}
		worked = false
		close(job.Done)
	}
}

func always(store.Backlog) bool { return true }

// reapStep returns the job that it has ended, if any.
func (v *Volume) reapStep() *catalog.Job {
	v.forecastMu.Lock()
	defer v.forecastMu.Unlock()
	v.adminMu.Lock()
	defer v.adminMu.Unlock()
	if v.store.Err() != nil {
		return nil // the deletion may never have been committed
	}

	// Whether the heir or the step frees a block depends on which comes to it first.
	heir, _ := v.catalog.Next()
	held := v.lockWhole(shared, heir)
	defer held.resume()
	job, fault := v.catalog.Step(v.store.Retire)
	for _, p := range held {
		p.disk.refresh()
	}
	if fault != nil {
		v.log.Warn().Err(fault).Msg("a deletion has met a page that cannot be read; the space behind it is freed when the volume is closed")
	}
	return job
}

// mendLeaks frees what deletions had to leave behind, by walking every map to
// find what is still in use. The caller has the volume to itself.
func (v *Volume) mendLeaks() error {
	if !v.catalog.Leaky() {
		return nil
	}
	audit, flawed := v.store.NewAudit(), false
	survey, err := v.catalog.Survey(context.Background(), catalog.Surveyor{
		Use:  func(r store.Run, _ bool) string { return verdicts[audit.Use(r)] },
		Flaw: func(*catalog.Entry, catalog.Flaw) { flawed = true },
	})
	if err != nil {
		return err
	}
	if flawed {
		v.log.Warn().Msg("other disks or snapshots are damaged too, so space that a deletion left behind stays in use, and is looked for at every start and stop, until those are deleted")
		return nil
	}
	v.catalog.Mend(survey)
	var leaks []store.Run
	audit.Leaks(func(r store.Run) { leaks = append(leaks, r) })
	for _, r := range leaks {
		v.store.Retire(store.Extent{PBN: r.PBN, Len: r.Len})
	}
	return nil
}
