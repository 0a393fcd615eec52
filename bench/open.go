package main

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/volume"
)

// opening is what it took to open a volume.
type opening struct {
	Took    time.Duration
	Clean   bool
	Records int    // replayed from the log
	Leaves  uint64 // read meanwhile
}

// timeOpen opens a volume in a new process, whose memory is as untouched as a server's.
func timeOpen(ctx context.Context, path string, cold bool) (got opening, err error) {
	unix.Sync()
	if cold {
		if err := dropFromPageCache(path); err != nil {
			return got, err
		}
	}
	self, err := os.Executable()
	if err != nil {
		return got, err
	}
	out, err := output(command(ctx, self, "open", path))
	if err != nil {
		return got, err
	}
	err = json.Unmarshal(out, &got)
	return got, err
}

// openCommand is the other end of timeOpen.
func openCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "open FILE",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			got, err := openAndClose(args[0])
			if err != nil {
				return err
			}
			return json.NewEncoder(os.Stdout).Encode(got)
		},
	}
}

func openAndClose(path string) (opening, error) {
	var log bytes.Buffer
	opts := volume.DefaultOptions()
	opts.Logger = zerolog.New(zerolog.SyncWriter(&log))

	start := time.Now()
	v, err := volume.Open(path, opts)
	if err != nil {
		return opening{}, err
	}
	got := opening{Took: time.Since(start)}
	stats := v.Stats()
	got.Clean, got.Leaves = stats.Clean, stats.Cache.Misses[volume.LeafPages]
	if err := v.Close(); err != nil {
		return opening{}, err
	}

	for line := range bytes.Lines(log.Bytes()) {
		var event struct {
			Records int `json:"log_records"`
		}
		if err := json.Unmarshal(line, &event); err != nil {
			return opening{}, err
		}
		got.Records += event.Records
	}
	return got, nil
}
