package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/base/version"
	"github.com/thinbd/thinbd/internal/sim"
)

const (
	exitOK     = 0
	exitFailed = 1
	exitUsage  = 2
)

const standardInput = "-"

// run executes a command line and returns its exit status. An error is always
// one line on stderr.
func run(args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	cmd := newRootCommand()
	started, simulate := false, cmd.RunE // whatever is refused before is wrong usage
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		started = true
		return simulate(cmd, paths)
	}
	cmd.SetArgs(args)
	cmd.SetIn(stdin)
	cmd.SetOut(stdout)
	cmd.SetErr(stderr)

	err := cmd.Execute()
	if err == nil {
		return exitOK
	}
	message := strings.ReplaceAll(err.Error(), "\n", "; ")
	if !started {
		fmt.Fprintf(stderr, "thinbd-sim: %s (see 'thinbd-sim --help')\n", message)
		return exitUsage
	}
	fmt.Fprintf(stderr, "thinbd-sim: %s\n", message)
	return exitFailed
}

func newRootCommand() *cobra.Command {
	var (
		f      flags
		config sim.Config
	)
	cmd := &cobra.Command{
		Use:   "thinbd-sim TRACE...",
		Short: "Replay block traces through cache policies",
		Long: `thinbd-sim replays block traces through thinbd's Clock2Q+ and other cache policies, and
prints each one's miss ratio and improvement over Clock.

A TRACE is a file, or - for standard input. Its format and compression are detected.
The exit status is 0 when done, 1 on failure, and 2 on wrong usage.`,
		Example: `  thinbd-sim P3.lis.zst
  thinbd-sim P3.lis.zst --fanout 1 --sizes 1000,0.1 --policies clock2q+,arc --json
  thinbd-sim P3.lis.zst P6.lis.zst --sizes 0.01,0.03,0.1,0.3 --plot curves.svg
  thinbd-sim P3.lis.zst --policies clock2q+,s3fifo --sizes 0.1 --moves --reuse
  thinbd-sim requests.csv --column 3 --unit bytes --device 7
  cut -f2 requests.tsv | thinbd-sim - --policies clock2q+ --window 10,30,50`,
		Version:           version.Number(),
		SilenceErrors:     true,
		SilenceUsage:      true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
		Args:              traceArguments,
		PreRunE: func(cmd *cobra.Command, _ []string) (err error) {
			config, err = f.config(cmd.Flags())
			return err
		},
		RunE: func(cmd *cobra.Command, paths []string) error {
			return simulate(cmd, paths, config, &f)
		},
	}
	f.register(cmd.Flags())
	cmd.SetVersionTemplate(version.Line("thinbd-sim"))
	return cmd
}

func traceArguments(_ *cobra.Command, paths []string) error {
	if len(paths) == 0 || slices.Contains(paths, "") {
		return errors.New("TRACE is missing: name a file, or - for standard input")
	}
	if i := slices.Index(paths, standardInput); i >= 0 && slices.Contains(paths[i+1:], standardInput) {
		return errors.New("standard input can be read only once")
	}
	return nil
}
