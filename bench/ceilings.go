package main

import (
	"bytes"
	"context"
	"errors"
	"os"
	"runtime/debug"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/thinbd/thinbd/nbd"
)

// ceiling is what a job could reach if a volume cost nothing.
type ceiling struct {
	job, what string
	measure   func(*comparison, context.Context) (iops float64, err error)
}

var ceilings = []ceiling{
	{"rand-read", "A backend in memory", (*comparison).readFromMemory},
	{"fsync-write", "Two writes in place and a sync, with no server", (*comparison).bareFlushes},
}

// measureCeiling comes straight after thinbd's run of a job, since a machine's speed drifts.
func (c *comparison) measureCeiling(ctx context.Context, j job) error {
	i := slices.IndexFunc(ceilings, func(each ceiling) bool { return each.job == j.name })
	if i < 0 {
		return nil
	}
	iops, err := ceilings[i].measure(c, ctx)
	c.ceilings[j.name] = append(c.ceilings[j.name], iops)
	return err
}

func (c *comparison) reportCeilings() {
	t := newTable("Ceiling", "Job", "IOPS", "thinbd ÷ this")
	for _, each := range ceilings {
		if rates := c.ceilings[each.job]; len(rates) > 0 {
			t.add(each.what, each.job, whole(median(rates)), ratio(medianOf(c.samples[cell{each.job, thinbd}], sample.rate), median(rates)))
		}
	}
	t.print()
}

// memory is a read-only backend.
type memory struct {
	nbd.Backend
	data []byte
}

func (m memory) Size() (int64, error)                    { return int64(len(m.data)), nil }
func (m memory) ReadAt(p []byte, off int64) (int, error) { return copy(p, m.data[off:]), nil }
func (m memory) TryReadAt(p []byte, off int64) bool      { return copy(p, m.data[off:]) == len(p) }

func (c *comparison) readFromMemory(ctx context.Context) (iops float64, err error) {
	server, err := nbd.NewServer(memory{data: bytes.Repeat([]byte{1}, gib)}, nbd.Options{ReadOnly: true})
	if err != nil {
		return 0, err
	}
	err = c.whileServing(ctx, server, func(socket string) error {
		got, err := c.fioAt(ctx, []string{"nbd+unix:///?socket=" + socket}, "rand-read")
		iops = got.iops
		return err
	})
	debug.FreeOSMemory() // now, and not during another job
	return iops, err
}

// bareFlushes makes the system calls of a small flush: a block of data and a slot of the
// log, both over what has been written before.
func (c *comparison) bareFlushes(context.Context) (iops float64, err error) {
	const flushes, slot = 2000, 2 * blockSize
	file, err := os.CreateTemp(c.disks, "bare")
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, file.Close(), os.Remove(file.Name())) }()
	data := bytes.Repeat([]byte{1}, slot)
	write := func(i int64) error {
		_, dataErr := file.WriteAt(data[:blockSize], flushes*slot+i*blockSize)
		_, logErr := file.WriteAt(data, i*slot)
		return errors.Join(dataErr, logErr)
	}
	for i := int64(0); i < flushes && err == nil; i++ {
		err = write(i)
	}
	err = errors.Join(err, file.Sync())
	start := time.Now()
	for i := int64(0); i < flushes && err == nil; i++ {
		err = errors.Join(write(i), unix.Fdatasync(int(file.Fd())))
	}
	return flushes / time.Since(start).Seconds(), err
}
