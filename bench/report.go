package main

import (
	"context"
	"fmt"
	"slices"
)

func (s sample) rate() float64 { return s.iops }

// tail is the p99.9 latency, in microseconds.
func (s sample) tail() float64 { return micros(s.p999) }

// cost is the server's CPU time for a request, in microseconds.
func (s sample) cost() float64 { return micros(s.cpu) / float64(s.requests) }

// amplification is the new host bytes for each byte written.
func (s sample) amplification() float64 { return float64(s.grew) / float64(s.written) }

// report prints the tables that all comparisons share.
func (c *comparison) report(ctx context.Context, jobs []job) {
	mode := "Through the host's page cache"
	if c.direct {
		mode = "With `thinbd --direct` and `qemu-nbd --cache=none`"
	}
	fmt.Printf("%s\n\n%s; medians of %s.\n", c.describe(ctx, c.products...), mode, count(c.rounds, "round"))

	c.rates("IOPS", jobs).print()
	c.table("p99.9 latency, µs", jobs, func(s []sample) string {
		return whole(medianOf(s, sample.tail))
	}).print()
	c.table("Server CPU per request, µs", jobs, func(s []sample) string {
		return tenths(medianOf(s, sample.cost))
	}).print()

	writers := slices.DeleteFunc(slices.Clone(jobs), func(j job) bool {
		return c.samples[cell{j.name, c.products[0]}][0].written == 0
	})
	c.table("Host space afterwards, MiB", writers, func(s []sample) string {
		return whole(medianOf(s, func(s sample) float64 { return float64(s.host) / mib }))
	}).print()
	c.table("New host bytes per byte written", writers, func(s []sample) string {
		return fmt.Sprintf("%.3f", medianOf(s, sample.amplification))
	}).print()
}

// table has a row for each job and a column for each server.
func (c *comparison) table(title string, jobs []job, show func([]sample) string) *table {
	t := newTable(title)
	for _, p := range c.products {
		t.header = append(t.header, string(p))
	}
	for _, j := range jobs {
		row := []string{j.name}
		for _, p := range c.products {
			row = append(row, show(c.samples[cell{j.name, p}]))
		}
		t.add(row...)
	}
	return t
}

// rates returns the table of IOPS.
func (c *comparison) rates(title string, jobs []job) *table {
	t := c.table(title, jobs, func(s []sample) string { return whole(medianOf(s, sample.rate)) })
	if len(c.products) < 2 || c.products[0] != thinbd {
		return t
	}
	t.header = append(t.header, "÷ better peer")
	for i, j := range jobs {
		var best float64
		for _, peer := range c.products[1:] {
			best = max(best, medianOf(c.samples[cell{j.name, peer}], sample.rate))
		}
		t.rows[i] = append(t.rows[i], ratio(medianOf(c.samples[cell{j.name, thinbd}], sample.rate), best))
	}
	return t
}
