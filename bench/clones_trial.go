package main

import (
	"context"
	"errors"
)

// trial is one run of a job, from the start of its servers to their end.
type trial struct {
	job     string
	product product
	files   []string // each gets a server
	exports []string // each gets a connection, on every server
	warm    bool     // the image is first read once, so that the server has its map cached
}

func (b *cloneBench) runTrial(ctx context.Context, t trial) (got sample, err error) {
	before, err := settledHostBytes(t.files)
	if err != nil {
		return got, err
	}
	err = b.withServers(ctx, t.product, t.files, func(servers []*server) (err error) {
		var uris []string
		for _, s := range servers {
			for _, export := range t.exports {
				uris = append(uris, s.uri(export))
			}
		}
		if t.warm {
			if _, err := b.fioAt(ctx, uris, "seq-read", b.sizeOption(), "loops=1"); err != nil {
				return err
			}
		}
		cpuBefore, beforeErr := totalCPUTime(servers)
		got.fioResult, err = b.fioAt(ctx, uris, t.job, b.jobOptions()...)
		cpu, cpuErr := totalCPUTime(servers)
		got.cpu = cpu - cpuBefore
		return errors.Join(err, beforeErr, cpuErr)
	})
	if err != nil {
		return got, err
	}
	got.host, err = settledHostBytes(t.files)
	got.grew = got.host - before
	return got, err
}
