package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/bytesize"
	"github.com/thinbd/thinbd/internal/daemon/control"
)

const meterWidth = 20

func newStatusCommand() *cobra.Command {
	var (
		server        serverChoice
		asJSON, watch bool
	)
	cmd := &cobra.Command{
		Use:   "status [FILE]",
		Short: "Show a running server's health, clients, space, cache and load",
		Long: `Show a running server's health, clients, space and cache, and its load in the last 10 seconds.

--watch shows them every second: in place on a terminal, and with --json as one object on each
line. Ctrl-C ends it with status 0, and the loss of the server with status 1.

` + findingHelp,
		Example: `  thinbd status
  thinbd status disk.img --watch
  thinbd status disk.img --json`,
		Args: server.takeFile,
		RunE: func(cmd *cobra.Command, _ []string) error {
			out := cmd.OutOrStdout()
			if watch {
				return watchStatus(cmd.Context(), server, out, asJSON)
			}
			_, status, err := server.observe(cmd.Context())
			if err != nil {
				return err
			}
			if asJSON {
				return printJSON(out, status)
			}
			_, err = io.WriteString(out, statusScreen(status, time.Now(), wantsColour(out)))
			return err
		},
	}
	server.register(cmd.Flags())
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.Flags().BoolVar(&watch, "watch", false, "show it again every second, until interrupted")
	return cmd
}

// screen lays out a status in columns.
type screen struct{ strings.Builder }

func (b *screen) line(name, text string) { fmt.Fprintf(b, "%-11s%s\n", name, text) }

func (b *screen) figure(name, value, text string) { b.line(name, fmt.Sprintf("%-12s%s", value, text)) }

func (b *screen) share(name, value string, part, whole int64, of string) {
	b.figure(name, value, meter(part, whole, of))
}

func statusScreen(s control.Status, now time.Time, colour bool) string {
	var b screen
	mode := "writable"
	if s.ReadOnly {
		mode = "read-only"
	}
	b.line("Volume", fmt.Sprintf("%s, %s, up %s", s.File, mode, roughly(now.Sub(s.Started))))
	b.line("Health", healthWord(s.Health, colour))
	for _, problem := range s.Problems {
		b.line("", problem)
	}
	if s.Unprotected != "" {
		b.line("Note", s.Unprotected+"; so "+control.UnprotectedNote)
	}
	if s.Caveat != "" {
		b.line("Note", s.Caveat+`; so a full host may stop the volume, as "Hosts" in durability.md explains`)
	}
	b.clients(s.Clients)
	if s.WaitingWrites > 0 {
		b.line("Waiting", plural(int64(s.WaitingWrites), "write"))
	}

	b.WriteString("\n")
	mapsOf := plural(s.Extents, "extent")
	if onlyDefault(s.Info) {
		b.line("Size", bytesize.Format(s.SizeBytes))
		b.share("Mapped", bytesize.Format(s.MappedBytes), s.MappedBytes, s.SizeBytes, "of the disk")
	} else {
		mapsOf = "of all disks and snapshots"
		b.line("Holds", countDisks(s.Disks, s.Snapshots))
		b.figure("Data", bytesize.Format(s.DataBytes), "with shared blocks counted once")
	}
	if s.Deleting > 0 {
		b.figure("Deleting", fmt.Sprint(s.Deleting), "whose space is not all free yet")
	}
	if s.CapacityBytes > 0 {
		b.share("Used", bytesize.Format(s.UsedBytes), s.UsedBytes, s.CapacityBytes, "of the capacity of "+bytesize.Format(s.CapacityBytes))
	}
	b.line("On host", bytesize.Format(s.HostBytes))

	b.WriteString("\n")
	c, mapBytes := s.Cache, s.AllTreePages*backing.BlockSize
	b.figure("Map", bytesize.Format(mapBytes), mapsOf)
	b.share("Cache", bytesize.Format(c.SizeBytes), c.SizeBytes, mapBytes, "of the map fits")
	b.cacheUse(c, "lookups")
	dirty := c.DirtyPages * backing.BlockSize
	b.share("Dirty", bytesize.Format(dirty), dirty, c.SizeBytes, "of the cache")
	if d := s.DataCache; d.SizeBytes > 0 {
		b.share("Data cache", bytesize.Format(d.SizeBytes), d.SizeBytes, s.DataBytes, "of the data fits")
		b.cacheUse(d, "block reads")
	}
	if t := s.Trace; t != nil {
		b.line("Trace", fmt.Sprintf("%s, %d recorded, %d dropped", t.File, t.Recorded, t.Dropped))
		if t.Error != "" {
			b.line("", "it has ended: "+t.Error)
		}
	}
	if s.Recent.Seconds > 0 {
		b.WriteString("\n")
		b.recent(s.Recent)
	}
	return b.String()
}

// cacheUse shows a cache's resize, and its hits among what it counts.
func (b *screen) cacheUse(c control.Cache, counted string) {
	if c.Resizing {
		done, total := resizeProgress(c)
		b.share("Resize to", bytesize.Format(c.TargetBytes), done, total, "done")
	}
	if all := int64(c.Hits + c.Misses); all > 0 {
		b.share("Hits", fmt.Sprint(c.Hits), int64(c.Hits), all, "of "+counted+" since start")
	} else {
		b.line("Hits", "no "+counted+" yet")
	}
}

func (b *screen) recent(r control.Recent) {
	period := fmt.Sprintf("in the last %d s", max(int64(r.Seconds), 1))
	b.line("Recent", plural(int64(r.Requests), "request")+" "+period)
	if r.LatencyMean == nil {
		return
	}
	b.figure("IOPS", rate(r.IOPS), fmt.Sprintf("%s reads and %s writes a second", rate(r.ReadIOPS), rate(r.WriteIOPS)))
	tail := "over 1% took many seconds"
	if r.LatencyP99 != nil {
		tail = "99% within " + latency(*r.LatencyP99)
	}
	b.figure("Latency", latency(*r.LatencyMean), "on average; "+tail)
	if lookups := int64(r.Hits + r.Misses); lookups > 0 {
		b.share("Hits", fmt.Sprint(r.Hits), int64(r.Hits), lookups, "of lookups "+period)
	}
}

// rate keeps a light load from looking like none.
func rate(perSecond float64) string {
	if perSecond > 0 && perSecond < 10 {
		return fmt.Sprintf("%.1f", perSecond)
	}
	return fmt.Sprintf("%.0f", perSecond)
}

func latency(seconds float64) string {
	switch {
	case seconds < 1e-3:
		return fmt.Sprintf("%.0f µs", seconds*1e6)
	case seconds < 1:
		return fmt.Sprintf("%.1f ms", seconds*1e3)
	}
	return fmt.Sprintf("%.1f s", seconds)
}

// meter draws part as a share of whole, up to all of it. It rounds down, so
// that 100% means all.
func meter(part, whole int64, of string) string {
	permille := 1000
	if part < whole {
		permille = int(1000 * float64(part) / float64(whole))
	}
	filled := permille * meterWidth / 1000
	return fmt.Sprintf("[%s%s] %5.1f%% %s",
		strings.Repeat("#", filled), strings.Repeat(".", meterWidth-filled), float64(permille)/10, of)
}

func healthWord(h control.Health, colour bool) string {
	const red, green, yellow = 31, 32, 33
	code, word := red, strings.ToUpper(string(h))
	switch h {
	case control.Healthy:
		code, word = green, string(h)
	case control.Degraded:
		code = yellow
	}
	if !colour {
		return word
	}
	return fmt.Sprintf("\x1b[1;%dm%s\x1b[0m", code, word)
}

// roughly prints the two largest units of d.
func roughly(d time.Duration) string {
	s := int64(max(d, 0).Seconds())
	switch {
	case s < 60:
		return fmt.Sprintf("%ds", s)
	case s < 3600:
		return fmt.Sprintf("%dm %ds", s/60, s%60)
	case s < 86400:
		return fmt.Sprintf("%dh %dm", s/3600, s/60%60)
	}
	return fmt.Sprintf("%dd %dh", s/86400, s/3600%24)
}
