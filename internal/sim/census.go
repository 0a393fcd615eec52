package sim

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/thinbd/thinbd/internal/sim/trace"
)

// never is the next use of a key that has none.
const never = math.MaxUint32

// census is what the first pass learns of a trace.
type census struct {
	warnings []string
	fanout   uint64
	requests uint64
	digest   digest
	ids      keyTable
	// nextUse has, for each request, the number of the next one for the same key.
	// It is kept only if needed, since it alone grows with the trace's length.
	nextUse []uint32
	lastUse []uint32 // by key
}

// keyTable numbers the distinct keys of all devices from 0.
type keyTable struct {
	byDevice []map[uint64]keyID
	count    int
}

func (t *keyTable) find(device uint32, key uint64) (keyID, bool) {
	if int(device) >= len(t.byDevice) {
		return 0, false
	}
	id, known := t.byDevice[device][key]
	return id, known
}

func (t *keyTable) add(device uint32, key uint64) keyID {
	for int(device) >= len(t.byDevice) {
		t.byDevice = append(t.byDevice, map[uint64]keyID{})
	}
	id := keyID(t.count)
	t.byDevice[device][key] = id
	t.count++
	return id
}

// digest is an FNV-style hash of a run of keys, to tell that both passes read the same.
type digest uint64

func (d *digest) add(key keyID) { *d = (*d ^ digest(key+1)) * 0x100000001b3 }

func takeCensus(src io.Reader, c Config) (*census, error) {
	r, err := trace.NewReader(src, c.Trace)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	info := r.Info()
	keys := &census{fanout: c.Fanout}
	switch {
	case c.Dirty != nil && (!info.HasTimes || !info.HasWrites):
		return nil, fmt.Errorf("--dirty needs a trace that has times and tells writes from reads; this one (format %s) does not", info.Format)
	case info.TextKeys:
		keys.fanout = 1
		if c.Fanout > 1 {
			keys.warnings = append(keys.warnings, fmt.Sprintf("the keys are text, so the fanout is 1 and not %d", c.Fanout))
		}
	case c.Fanout == 0 && info.Leaves:
		keys.fanout = 1
	case c.Fanout == 0:
		keys.fanout = DefaultFanout
	}
	needsFuture := c.Reuse || slices.Contains(c.Policies, Belady)
	for {
		req, err := r.Next()
		if errors.Is(err, trace.ErrCutShort) {
			keys.warnings = append(keys.warnings, err.Error())
			break
		} else if errors.Is(err, io.EOF) {
			break
		}
		if err == nil {
			err = keys.add(req.Device, req.Key/keys.fanout, needsFuture)
		}
		if err != nil {
			return nil, err
		}
		if keys.requests%batchLength == 0 {
			c.Progress(keys.requests, 0)
		}
	}
	if keys.requests == 0 {
		return nil, trace.ErrNoRequests
	}
	if dropped := r.Info().Dropped; dropped > 0 {
		keys.warnings = append(keys.warnings, fmt.Sprintf("the trace lacks %d accesses that its recorder dropped", dropped))
	}
	if n := r.Info().Unanswered; n > 0 {
		keys.warnings = append(keys.warnings, fmt.Sprintf("left out %d requests that the trace marks as unanswered", n))
	}
	keys.lastUse = nil
	return keys, nil
}

func (c *census) add(device uint32, key uint64, needsFuture bool) error {
	id, known := c.ids.find(device, key)
	if !known {
		if c.ids.count == maxEntries {
			return fmt.Errorf("the trace has more than %d distinct keys: raise --fanout", maxEntries)
		}
		id = c.ids.add(device, key)
	}
	c.digest.add(id)
	now := c.requests
	c.requests++
	switch {
	case !needsFuture:
		return nil
	case now == never:
		return fmt.Errorf("belady and --reuse take at most %d requests: leave them out", uint64(never))
	case known:
		c.nextUse[c.lastUse[id]] = uint32(now)
		c.lastUse[id] = uint32(now)
	default:
		c.lastUse = append(c.lastUse, uint32(now))
	}
	c.nextUse = append(c.nextUse, never)
	return nil
}
