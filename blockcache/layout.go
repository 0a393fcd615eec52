package blockcache

import (
	"errors"

	"github.com/thinbd/thinbd/internal/base/reserved"
)

// array is a reserved array, with the length it needs for a number of entries.
type array struct {
	memory interface {
		Reserve(limit int) error
		Grow(n int) error
		Shrink(n int) error
		Close() error
	}
	length func(entries int) int
}

// fromOne is the length of an array that is indexed by entryID.
func fromOne(entries int) int { return entries + 1 }

// pageArray makes the pages an array like the others.
type pageArray struct {
	reserved.Buffers
	pageSize int
}

func (a *pageArray) Reserve(limit int) error { return a.Buffers.Reserve(limit, a.pageSize) }

func reserve(arrays []array, entries, limit int) error {
	for _, a := range arrays {
		if err := a.memory.Reserve(a.length(limit)); err != nil {
			return err
		}
	}
	return grow(arrays, entries)
}

func grow(arrays []array, entries int) error {
	for _, a := range arrays {
		if err := a.memory.Grow(a.length(entries)); err != nil {
			return err
		}
	}
	return nil
}

func shrink(arrays []array, entries int) error {
	for _, a := range arrays {
		if err := a.memory.Shrink(a.length(entries)); err != nil {
			return err
		}
	}
	return nil
}

// entryArrays are those that follow the size step by step.
func (c *Cache) entryArrays() []array { return append(c.policy.queueArrays(), c.frameArrays()...) }

func (c *Cache) frameArrays() []array {
	return []array{{&c.frames, fromOne}, {&c.pages, func(entries int) int { return entries }}}
}

func (p *policy) arrays() []array { return append(p.queueArrays(), p.bucketArrays()...) }

func (p *policy) bucketArrays() []array {
	return []array{{&p.buckets.array, bucketsFor}, {&p.ghost.buckets.array, ghostSize}}
}

func (p *policy) queueArrays() []array {
	return []array{
		{&p.entries, fromOne},
		{&p.small.slots, smallSize},
		{&p.main.slots, mainSize},
		{&p.ghost.slots, func(entries int) int { return fromOne(ghostSize(entries)) }},
	}
}

// open sets up an empty policy of the given size, with address space for limit.
// The caller must close it even if that fails.
func (p *policy) open(entries, limit int, t tuning) error {
	if err := reserve(p.arrays(), entries, limit); err != nil {
		return err
	}
	p.tuning = t
	p.buckets.links, p.ghost.buckets.links = &p.table, &p.ghost
	p.mainFree.entries = &p.entries
	p.buckets.size.Store(uint32(bucketsFor(entries)))
	p.ghost.buckets.size.Store(uint32(ghostSize(entries)))
	p.hashedFor = entries
	p.extend(entries)
	return nil
}

func (p *policy) close() error {
	p.size.Store(0)
	var errs []error
	for _, a := range p.arrays() {
		errs = append(errs, a.memory.Close())
	}
	return errors.Join(errs...)
}
