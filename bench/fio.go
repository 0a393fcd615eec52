package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// fioResult is what fio measured of one job. Flushes do not count as requests.
type fioResult struct {
	iops     float64
	requests int64
	written  int64         // bytes
	p999     time.Duration // of reads, writes or flushes, whichever is worst
}

// fio runs a job of configs/ against s. The options override the file's.
func (r *rig) fio(ctx context.Context, s *server, name string, options ...string) (fioResult, error) {
	return r.fioAt(ctx, []string{s.uri("")}, name, options...)
}

// fioAt runs a job on a connection to each URI, all at once. For more than one,
// the job needs group_reporting.
func (r *rig) fioAt(ctx context.Context, uris []string, name string, options ...string) (fioResult, error) {
	file, err := os.ReadFile(filepath.Join(r.configs, name+".fio"))
	if err != nil {
		return fioResult{}, err
	}
	if r.quick {
		options = append(slices.Clone(options), "runtime=300ms")
	}
	var jobs strings.Builder
	for _, uri := range uris {
		jobs.WriteString(strings.ReplaceAll(string(file), "${NBD_URI}", uri) + "\n" + strings.Join(options, "\n") + "\n")
	}
	cmd := command(ctx, "fio", "--thread", "--output-format=json", "-")
	cmd.Stdin = strings.NewReader(jobs.String())
	report, err := output(cmd)
	if err != nil {
		return fioResult{}, fmt.Errorf("%s: %w", name, err)
	}
	result, err := parseFio(report)
	if err != nil {
		return fioResult{}, fmt.Errorf("fio's report of %s: %w", name, err)
	}
	return result, nil
}

type fioDirection struct {
	IOPS     float64 `json:"iops"`
	Requests int64   `json:"total_ios"`
	Bytes    int64   `json:"io_bytes"`
	Latency  struct {
		Percentile map[string]time.Duration `json:"percentile"`
	} `json:"lat_ns"`
}

func (d fioDirection) p999() time.Duration { return d.Latency.Percentile["99.900000"] }

func parseFio(text []byte) (fioResult, error) {
	var report struct {
		Jobs []struct {
			Error             int
			Read, Write, Sync fioDirection
		}
	}
	// The nbd engine's messages come first.
	text = text[max(0, bytes.IndexByte(text, '{')):]
	if err := json.Unmarshal(text, &report); err != nil {
		return fioResult{}, err
	}
	if len(report.Jobs) != 1 {
		return fioResult{}, fmt.Errorf("%d jobs or groups, and not one", len(report.Jobs))
	}
	job := report.Jobs[0]
	result := fioResult{
		iops:     job.Read.IOPS + job.Write.IOPS,
		requests: job.Read.Requests + job.Write.Requests,
		written:  job.Write.Bytes,
		p999:     max(job.Read.p999(), job.Write.p999(), job.Sync.p999()),
	}
	switch {
	case job.Error != 0:
		return fioResult{}, fmt.Errorf("error %d", job.Error)
	case result.requests == 0:
		return fioResult{}, errors.New("no request was made")
	case result.p999 == 0:
		return fioResult{}, errors.New("no 99.9th percentile; the job needs lat_percentiles=1")
	}
	return result, nil
}
