package sim

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/thinbd/thinbd/flusher"
	"github.com/thinbd/thinbd/internal/sim/trace"
)

const (
	// DefaultFanout is the one that the Clock2Q+ paper uses.
	DefaultFanout = 200
	// NoHandLimit is a hand limit that is never reached.
	NoHandLimit = math.MaxInt32
)

// Config says what to simulate.
type Config struct {
	Trace trace.Options
	// Fanout divides each key. Zero means DefaultFanout, or 1 for a trace of leaves.
	// Text keys are never divided.
	Fanout   uint64
	Sizes    []Size
	Policies []string
	// RaiseSizes takes a fraction that is too small for a policy as the least that all can run.
	RaiseSizes bool

	// Clock2Q+ is run with each pair of these. An empty list means the server's value.
	WindowPercents, HandLimits []int
	// Moves and Reuse ask for those parts of a Result, from the policies that have them.
	Moves, Reuse bool
	// Dirty, unless nil, adds a run of the server's cache in which writes make
	// pages dirty, and these rules clean them.
	Dirty *flusher.Options

	// Progress, unless nil, is told now and then how many requests a pass over the
	// trace has read. The total is 0 in the first of the two.
	Progress func(done, total uint64)
}

// Validate returns the errors that do not depend on the trace.
func (c Config) Validate() error {
	if len(c.Sizes) == 0 || len(c.Policies) == 0 {
		return errors.New("nothing to simulate: give at least one size and one policy")
	}
	promotes := false
	for _, name := range c.Policies {
		k, err := kindOf(name)
		if err != nil {
			return err
		}
		promotes = promotes || k.promotes
		for _, size := range c.Sizes {
			if !size.fractional() && int(size) < k.minEntries {
				return fmt.Errorf("size %v is too small for %s, which needs %d entries", size, name, k.minEntries)
			}
		}
	}
	variesClock2QPlus := len(c.WindowPercents) > 0 || len(c.HandLimits) > 0 || c.Dirty != nil
	switch {
	case variesClock2QPlus && !slices.Contains(c.Policies, Clock2QPlus):
		return errors.New("the window, hand limit and dirty pages apply to clock2q+, which is not among the policies")
	case (c.Moves || c.Reuse) && !promotes:
		return errors.New("queue moves and reuse distances need clock2q+, s3fifo or s3fifo-1bit among the policies")
	case c.Dirty != nil:
		return c.Dirty.Validate()
	}
	return nil
}

// tunings returns the variants of a policy to run.
func (c Config) tunings(name string) []Tuning {
	if name != Clock2QPlus {
		return []Tuning{{}}
	}
	var all []Tuning
	for _, window := range eachOrNil(c.WindowPercents) {
		for _, limit := range eachOrNil(c.HandLimits) {
			all = append(all, Tuning{WindowPercent: window, HandLimit: limit})
		}
	}
	return all
}

func eachOrNil(values []int) []*int {
	each := make([]*int, max(len(values), 1))
	for i := range values {
		each[i] = &values[i]
	}
	return each
}
