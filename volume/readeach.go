package volume

import "github.com/thinbd/thinbd/internal/base/aio"

// TryReadEach is TryReadAt of into[i] at offsets[i] for each i, with the result in
// done[i]. The host gets the reads in one call, and so starts those that it lacks together.
func (d *Disk) TryReadEach(into [][]byte, offsets []int64, done []bool) {
	clear(done)
	for i := 0; i < len(into); i += aio.MaxReads {
		end := min(i+aio.MaxReads, len(into))
		for k, apart := range d.tryReadTogether(into[i:end], offsets[i:end], done[i:end]) {
			if apart {
				done[i+k] = d.TryReadAt(into[i+k], offsets[i+k])
			}
		}
	}
}

// tryReadTogether tries the reads that each lie in one extent or hole, and returns which do not.
func (d *Disk) tryReadTogether(into [][]byte, offsets []int64, done []bool) (apart [aio.MaxReads]bool) {
	if d.volume.readsAlwaysWait() || !d.tryEnter() {
		return apart
	}
	defer d.volume.leave()
	b := getBatch()
	defer b.release()
	var claims [aio.MaxReads]*claim
	for i, p := range into {
		if len(p) == 0 {
			apart[i] = true
			continue
		}
		c := d.tryLock(offsets[i], int64(len(p)), shared)
		if c == nil {
			continue
		}
		switch pc, ok := d.tryLocate(offsets[i], int64(len(p))); {
		case !ok: // its leaf has to be read
		case pc.length < int64(len(p)):
			apart[i] = true
		case pc.hole:
			clear(p)
			done[i] = true
		default:
			claims[i], b.runs = c, append(b.runs, aio.Read{Into: p, Off: pc.at})
			continue
		}
		d.ranges.unlock(c)
	}
	d.volume.tryReadRuns(b.runs)
	runs := b.runs
	for i, c := range claims {
		if c != nil {
			done[i], runs = runs[0].Done, runs[1:]
			d.ranges.unlock(c)
		}
	}
	return apart
}
