package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"
)

// job is one step of a comparison.
type job struct {
	name    string
	file    string   // in configs/, if it differs from the name
	options []string // override the file's
	cold    bool     // the disk is first dropped from the page cache
	needs   string   // the job that writes what this one uses
}

// sample is one run of a job on a server.
type sample struct {
	fioResult
	cpu         time.Duration // the server's
	host, grew  int64         // the disk's bytes on the host afterwards, and how many are new
	checkpoints float64       // that thinbd completed meanwhile
}

// comparison runs jobs on servers in turn.
type comparison struct {
	*rig
	direct         bool
	serverNames    []string
	profileDir     string
	profileSeconds int

	products []product
	samples  map[cell][]sample
	ceilings map[string][]float64 // IOPS by job; nil to measure none
}

type cell struct {
	job     string
	product product
}

func (c *comparison) addFlags(f *pflag.FlagSet) {
	f.BoolVar(&c.direct, "direct", false, "compare thinbd --direct with qemu-nbd --cache=none")
	f.StringSliceVar(&c.serverNames, "servers", nil, "run only these `SERVERS`, of thinbd, nbdkit and qemu-nbd")
	f.StringVar(&c.profileDir, "profile", "", "save a CPU profile of thinbd in each job as `FOLDER`/JOB.prof; this slows it")
	f.IntVar(&c.profileSeconds, "profile-seconds", 3, "profile the first `N` seconds of a job")
}

func (c *comparison) chooseProducts() (err error) {
	all := []product{thinbd, nbdkit, qemuNBD}
	if c.direct {
		all = []product{thinbd, qemuNBD} // nbdkit's file plugin has no O_DIRECT
	}
	c.products, err = choose("--servers", all, c.serverNames, func(p product) string { return string(p) })
	return err
}

// measure runs the jobs in order on a fresh disk, for each server and round.
func (c *comparison) measure(ctx context.Context, jobs []job) error {
	c.samples = make(map[cell][]sample)
	return c.inTurns(len(c.products), func(round, i int) error {
		return c.withFreshServer(ctx, c.products[i], c.direct, func(s *server) error {
			return c.runJobs(ctx, s, jobs, round)
		})
	})
}

func (c *comparison) runJobs(ctx context.Context, s *server, jobs []job, round int) error {
	done := make(map[string]bool)
	for _, j := range jobs {
		if j.needs != "" && !done[j.needs] {
			if _, err := c.fio(ctx, s, j.needs); err != nil {
				return err
			}
		}
		got, err := c.runJob(ctx, s, j)
		if err != nil {
			return err
		}
		done[j.needs], done[j.name] = true, true
		at := cell{j.name, s.product}
		c.samples[at] = append(c.samples[at], got)
		progress(fmt.Sprintf("round %d  %-8s  %-16s %9s IOPS", round+1, s.product, j.name, whole(got.iops)))
		if s.product == thinbd && c.ceilings != nil {
			if err := c.measureCeiling(ctx, j); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *comparison) runJob(ctx context.Context, s *server, j job) (sample, error) {
	unix.Sync()
	if j.cold {
		if err := dropFromPageCache(s.disk); err != nil {
			return sample{}, err
		}
	}
	profiled := make(chan error, 1)
	if c.profileDir != "" && s.product == thinbd {
		go func() { profiled <- s.profile(ctx, filepath.Join(c.profileDir, j.name+".prof"), c.profileSeconds) }()
	} else {
		profiled <- nil
	}

	checkpointsBefore, checkpointsBeforeErr := s.checkpoints(ctx)
	hostBefore, hostBeforeErr := hostBytes(s.disk)
	cpuBefore, cpuBeforeErr := s.cpuTime()
	result, err := c.fio(ctx, s, cmp.Or(j.file, j.name), j.options...)
	cpu, cpuErr := s.cpuTime()
	checkpoints, checkpointsErr := s.checkpoints(ctx)
	unix.Sync()
	host, hostErr := hostBytes(s.disk)

	got := sample{fioResult: result, cpu: cpu - cpuBefore, host: host, grew: host - hostBefore, checkpoints: checkpoints - checkpointsBefore}
	return got, errors.Join(err, checkpointsBeforeErr, checkpointsErr, hostBeforeErr, cpuBeforeErr, cpuErr, hostErr, <-profiled)
}
