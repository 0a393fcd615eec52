package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/thinbd/thinbd/internal/sim"
)

// report is the outcome for a trace, under the name that the output gives it.
type report struct {
	trace string
	sim.Report
}

func simulate(cmd *cobra.Command, paths []string, config sim.Config, f *flags) error {
	if err := checkPaths(paths, f.plot); err != nil {
		return err
	}
	var reports []report
	for _, path := range paths {
		name := traceName(path, paths)
		bar := newProgress(cmd.ErrOrStderr(), name)
		config.Progress = bar.draw
		r, err := simulateTrace(path, cmd.InOrStdin(), config)
		bar.erase()
		if err != nil {
			return err
		}
		for _, warning := range r.Warnings {
			fmt.Fprintf(cmd.ErrOrStderr(), "thinbd-sim: warning: %s: %s\n", name, warning)
		}
		reports = append(reports, report{name, r})
	}
	if err := f.printer()(cmd.OutOrStdout(), reports); err != nil || f.plot == "" {
		return err
	}
	if err := savePlot(f.plot, reports); err != nil {
		return fmt.Errorf("--plot: %w", err)
	}
	return nil
}

// checkPaths finds a mistyped name before a long run, not after it.
func checkPaths(traces []string, plot string) error {
	for _, path := range traces {
		if path == standardInput {
			continue
		}
		if info, err := os.Stat(path); err != nil {
			return err
		} else if info.IsDir() {
			return fmt.Errorf("%s is a folder: name the traces in it", path)
		}
	}
	if plot != "" {
		if _, err := os.Stat(filepath.Dir(plot)); err != nil {
			return fmt.Errorf("--plot: %w", err)
		}
	}
	return nil
}

// traceName is a trace's file name, or its path if another has the same.
func traceName(path string, all []string) string {
	name := filepath.Base(path)
	if slices.ContainsFunc(all, func(other string) bool { return other != path && filepath.Base(other) == name }) {
		return path
	}
	return name
}

func simulateTrace(path string, src io.Reader, config sim.Config) (sim.Report, error) {
	if path == standardInput {
		path = "standard input"
	} else {
		file, err := os.Open(path)
		if err != nil {
			return sim.Report{}, err
		}
		defer file.Close()
		src = file
	}
	r, err := sim.Run(src, config)
	if err != nil {
		return sim.Report{}, fmt.Errorf("%s: %w", path, err)
	}
	return r, nil
}
