package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/thinbd/thinbd/flusher"
	"github.com/thinbd/thinbd/internal/sim"
	"github.com/thinbd/thinbd/internal/sim/trace"
	"github.com/thinbd/thinbd/volume"
)

const noLimit = "none"

type flags struct {
	sim.Config
	sizes, policies, windows, handLimits []string

	dirty     bool
	rules     flusher.Options
	json, csv bool
	plot      string
}

func (f *flags) register(set *pflag.FlagSet) {
	server := volume.DefaultOptions()
	set.SortFlags = false
	set.StringVar(&f.Trace.Format, "format", "", "read traces as this `FORMAT`: "+strings.Join(trace.Formats(), ", ")+" (default: detect)")
	set.IntVar(&f.Trace.Column, "column", 0, "take block numbers from column `N` of delimited text, counting from 1 (default: detect)")
	set.StringVar((*string)(&f.Trace.Unit), "unit", "", "the `UNIT` that the column counts: bytes, sectors of 512 bytes, or blocks of 4 KiB (default: detect)")
	set.StringVar(&f.Trace.Device, "device", "", "replay only the requests for the device with this `NAME` in the trace (default: all, kept apart)")
	set.Uint64Var(&f.Fanout, "fanout", sim.DefaultFanout, "divide block numbers by `N`; 1 leaves them as they are, and is the default for thinbd's own traces and text keys")
	set.StringSliceVar(&f.sizes, "sizes", []string{"0.005", "0.01", "0.05", "0.1"}, "`LIST` of cache sizes: below 1 a fraction of the distinct keys, else entries")
	set.StringSliceVar(&f.policies, "policies", sim.Policies(), "`LIST` of policies")
	set.BoolVar(&f.json, "json", false, "print one JSON array")
	set.BoolVar(&f.csv, "csv", false, "print CSV")
	set.StringVar(&f.plot, "plot", "", "draw miss-ratio curves in `FILE`: ."+strings.Join(plotFormats, ", ."))
	set.StringSliceVar(&f.windows, "window", nil, "run clock2q+ with this `LIST` of correlation windows, in percent of Small (default 50)")
	set.StringSliceVar(&f.handLimits, "hand-limit", nil, "run clock2q+ with this `LIST` of limits on Main's hand, or "+noLimit+" (default 10)")
	set.BoolVar(&f.Moves, "moves", false, "count the moves between Small, Main and Ghost, for clock2q+ and s3fifo")
	set.BoolVar(&f.Reuse, "reuse", false, "show how soon keys that leave Small are used again, for clock2q+ and s3fifo")
	set.BoolVar(&f.dirty, "dirty", false, "also run clock2q+ with dirty pages; the trace needs times and writes")
	set.DurationVar(&f.rules.Age, "dirty-age", server.DirtyAge, "write a page once it has been dirty for this `DURATION`")
	set.IntVar(&f.rules.Low, "dirty-low", server.DirtyLow, "stop writing pages when less than this `PERCENT` of the cache is dirty")
	set.IntVar(&f.rules.High, "dirty-high", server.DirtyHigh, "start writing pages when more than this `PERCENT` of the cache is dirty")
}

func (f *flags) check(set *pflag.FlagSet) error {
	switch {
	case f.Trace.Format != "" && !slices.Contains(trace.Formats(), f.Trace.Format):
		return fmt.Errorf("--format %q is unknown: choose from %s", f.Trace.Format, strings.Join(trace.Formats(), ", "))
	case set.Changed("column") && f.Trace.Column < 1:
		return fmt.Errorf("--column %d must be at least 1", f.Trace.Column)
	case set.Changed("device") && f.Trace.Device == "":
		return errors.New("--device is empty: give a device's name, or leave the flag out")
	case f.Fanout == 0:
		return errors.New("--fanout 0 must be at least 1")
	case f.json && f.csv:
		return errors.New("--json and --csv exclude each other")
	case set.Changed("plot") && !slices.Contains(plotFormats, plotFormat(f.plot)):
		return fmt.Errorf("--plot %q must end in one of .%s", f.plot, strings.Join(plotFormats, ", ."))
	case !f.dirty && slices.ContainsFunc([]string{"dirty-age", "dirty-low", "dirty-high"}, set.Changed):
		return errors.New("--dirty-age, --dirty-low and --dirty-high need --dirty")
	}
	return nil
}

func (f *flags) config(set *pflag.FlagSet) (sim.Config, error) {
	f.Trace.Format = strings.ToLower(f.Trace.Format)
	f.Trace.Unit = trace.Unit(strings.ToLower(string(f.Trace.Unit)))
	c := f.Config
	c.RaiseSizes = !set.Changed("sizes")
	if !set.Changed("fanout") {
		c.Fanout = 0
	}
	if f.dirty {
		c.Dirty = &f.rules
	}
	err := errors.Join(
		f.check(set),
		f.Trace.Unit.Validate(),
		parseList(&c.Sizes, "--sizes", f.sizes, sim.ParseSize),
		parseList(&c.Policies, "--policies", f.policies, func(name string) (string, error) { return name, nil }),
		parseList(&c.WindowPercents, "--window", f.windows, parseWindow),
		parseList(&c.HandLimits, "--hand-limit", f.handLimits, parseHandLimit),
	)
	if err != nil {
		return sim.Config{}, err
	}
	return c, c.Validate()
}

// parseList ignores case, spaces around an item, and repeats.
func parseList[T comparable](list *[]T, flag string, items []string, parse func(string) (T, error)) error {
	for _, item := range items {
		value, err := parse(strings.ToLower(strings.TrimSpace(item)))
		if err != nil {
			return fmt.Errorf("%s: %w", flag, err)
		}
		if !slices.Contains(*list, value) {
			*list = append(*list, value)
		}
	}
	return nil
}

func parseWindow(text string) (int, error) {
	n, err := strconv.Atoi(strings.TrimSuffix(text, "%"))
	if err != nil || n < 0 || n > 100 {
		return 0, fmt.Errorf("%q is not a whole percentage from 0 to 100", text)
	}
	return n, nil
}

func parseHandLimit(text string) (int, error) {
	if text == noLimit {
		return sim.NoHandLimit, nil
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < 0 {
		return 0, fmt.Errorf("%q is neither a count nor %s", text, noLimit)
	}
	return min(n, sim.NoHandLimit), nil
}

func (f *flags) printer() func(io.Writer, []report) error {
	switch {
	case f.json:
		return printJSON
	case f.csv:
		return printCSV
	}
	return printTables
}
