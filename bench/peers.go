package main

import (
	"context"

	"github.com/spf13/cobra"
)

var standardJobs = []job{
	{name: "seq-write"},
	{name: "seq-read", needs: "seq-write"},
	{name: "rand-read", needs: "seq-write"},
	{name: "rand-read-4", needs: "seq-write"},
	{name: "rand-read-qd1", needs: "seq-write"},
	{name: "overwrite", needs: "seq-write"},
	{name: "cold-read", needs: "seq-write", cold: true},
	{name: "first-write"},
	{name: "fsync-write"},
	{name: "append-fsync"},
	{name: "fsync-write-8"},
}

func peersCommand(r *rig) *cobra.Command {
	c := &comparison{rig: r}
	var names []string
	cmd := &cobra.Command{
		Use:   "scripts/bench",
		Short: "Measure thinbd beside nbdkit and qemu-nbd",
		Long: `Run fio on thinbd, nbdkit and qemu-nbd in turn, each with a fresh disk of 1 TiB on a unix socket, and
print Markdown tables. Run nothing else meanwhile.

The jobs, from configs/, run in this order with a sync between them: seq-write, seq-read, rand-read,
rand-read-4, rand-read-qd1, overwrite, cold-read, first-write, fsync-write, append-fsync and
fsync-write-8. A request of the last three is a write and its flush, and its latency that of the slower
of the two.`,
		Example: `  scripts/bench
  scripts/bench --direct
  scripts/bench --servers thinbd --jobs rand-read,overwrite --rounds 1 --profile profiles`,
		Args: cobra.NoArgs,
		RunE: r.run(func(ctx context.Context) error {
			jobs, err := choose("--jobs", standardJobs, names, func(j job) string { return j.name })
			if err != nil {
				return err
			}
			if err := c.chooseProducts(); err != nil {
				return err
			}
			if !c.direct {
				c.ceilings = map[string][]float64{}
			}
			if err := c.measure(ctx, jobs); err != nil {
				return err
			}
			c.report(ctx, jobs)
			c.reportCeilings()
			return nil
		}),
	}
	c.addFlags(cmd.Flags())
	cmd.Flags().StringSliceVar(&names, "jobs", nil, "run only these `JOBS`, after an unmeasured seq-write if they need one")
	return cmd
}
