// Package sim replays block traces through cache replacement policies. Its
// Clock2Q+ is blockcache's own; the others are here to compare it with.
//
// A first pass over a trace numbers its distinct keys, which fractional sizes
// depend on. A second feeds it, a batch at a time, to every policy at every size.
package sim

import (
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/thinbd/thinbd/internal/sim/trace"
)

const batchLength = 1 << 16

var errChanged = errors.New("the trace changed while it was being read: simulate a copy")

type request struct {
	key   keyID
	write bool
	time  time.Duration
}

// Run simulates a trace. The results are in the order of the sizes, and for each
// in that of the policies. Sizes that come to the same entries are run once.
func Run(r io.Reader, c Config) (_ Report, err error) {
	if err := c.Validate(); err != nil {
		return Report{}, err
	}
	if c.Progress == nil {
		c.Progress = func(_, _ uint64) {}
	}
	src, err := openSource(r)
	if err != nil {
		return Report{}, err
	}
	defer func() { err = errors.Join(err, src.close()) }()
	keys, err := takeCensus(src.first, c)
	if err != nil {
		return Report{}, err
	}
	e := experiment{Config: c, keys: keys}
	defer func() { err = errors.Join(err, e.close()) }()
	if err := e.open(); err != nil {
		return Report{}, err
	}
	if err := e.replay(src.second); err != nil {
		return Report{}, err
	}
	return e.report(), nil
}

// experiment is all the runs on one trace.
type experiment struct {
	Config
	keys     *census
	runs     []run
	replayed digest
}

func (e *experiment) open() error {
	policies := e.Policies
	if !slices.Contains(policies, baseline) {
		policies = append(slices.Clip(policies), baseline)
	}
	var chosen []kind
	least := 0
	for _, name := range policies {
		k, err := kindOf(name)
		if err != nil {
			return err
		}
		chosen = append(chosen, k)
		if e.RaiseSizes {
			least = max(least, k.minEntries)
		}
	}
	footprint, opened := e.keys.ids.count, map[int]bool{}
	for _, size := range e.Sizes {
		s := setup{entries: max(size.entries(footprint), least), footprint: footprint, nextUse: e.keys.nextUse}
		if opened[s.entries] {
			continue
		}
		opened[s.entries] = true
		for _, k := range chosen {
			if s.entries < k.minEntries {
				return fmt.Errorf("size %v of %d distinct keys at fanout %d is %d entries, and %s needs %d: raise --sizes or lower --fanout",
					size, footprint, e.keys.fanout, s.entries, k.name, k.minEntries)
			}
			if err := e.openVariants(k, s); err != nil {
				return err
			}
		}
	}
	return nil
}

func (e *experiment) openVariants(k kind, s setup) error {
	for _, tuning := range e.tunings(k.name) {
		s.Tuning = tuning
		r, err := newPolicyRun(k, s, e.Config, e.keys)
		if err != nil {
			return err
		}
		e.runs = append(e.runs, r)
	}
	if k.name == Clock2QPlus && e.Dirty != nil {
		r, err := newDirtyRun(s, e.Config)
		if err != nil {
			return err
		}
		e.runs = append(e.runs, r)
	}
	return nil
}

// replay stops where the first pass did, so a trace may grow meanwhile.
func (e *experiment) replay(src io.Reader) error {
	r, err := trace.NewReader(src, e.Trace)
	if err != nil {
		return err
	}
	defer r.Close()
	total := e.keys.requests
	buffer := make([]request, min(batchLength, total))
	for done := uint64(0); done < total; done += batchLength {
		e.Progress(done, total)
		batch := buffer[:min(batchLength, total-done)]
		if err := e.read(r, batch); err != nil {
			return err
		}
		if err := e.feed(batch); err != nil {
			return err
		}
	}
	if e.replayed != e.keys.digest {
		return errChanged
	}
	return nil
}

func (e *experiment) read(r *trace.Reader, batch []request) error {
	for i := range batch {
		req, err := r.Next()
		if errors.Is(err, io.EOF) {
			return errChanged
		} else if err != nil {
			return err
		}
		id, known := e.keys.ids.find(req.Device, req.Key/e.keys.fanout)
		if !known {
			return errChanged
		}
		e.replayed.add(id)
		batch[i] = request{key: id, write: req.Write, time: req.Time}
	}
	return nil
}

func (e *experiment) feed(batch []request) error {
	var (
		errs    = make([]error, len(e.runs))
		taken   atomic.Int64
		workers sync.WaitGroup
	)
	for range min(runtime.GOMAXPROCS(0), len(e.runs)) {
		workers.Go(func() {
			for n := taken.Add(1); n <= int64(len(e.runs)); n = taken.Add(1) {
				errs[n-1] = e.runs[n-1].replay(batch)
			}
		})
	}
	workers.Wait()
	return errors.Join(errs...)
}

func (e *experiment) report() Report {
	var results []Result
	clockMisses := map[int]float64{}
	for _, run := range e.runs {
		r := run.result()
		if r.Policy == baseline {
			clockMisses[r.Entries] = float64(r.Misses)
		}
		if slices.Contains(e.Policies, r.Policy) {
			results = append(results, r)
		}
	}
	for i := range results {
		r := &results[i]
		r.Requests = e.keys.requests
		r.MissRatio = float64(r.Misses) / float64(r.Requests)
		r.Improvement = (clockMisses[r.Entries] - float64(r.Misses)) / clockMisses[r.Entries]
	}
	return Report{
		Fanout: e.keys.fanout, Requests: e.keys.requests,
		Footprint: e.keys.ids.count, Warnings: e.keys.warnings, Results: results,
	}
}

func (e *experiment) close() error {
	var errs []error
	for _, r := range e.runs {
		errs = append(errs, r.close())
	}
	return errors.Join(errs...)
}
