// Package simdisk is a backing.Device in memory that can lose power, fill up
// and fail, for tests.
package simdisk

import (
	"errors"
	"maps"
	"math/rand/v2"
	"sync"
	"syscall"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/store"
)

const (
	// SectorSize is the unit that reaches the medium whole or not at all.
	SectorSize = 512
	blockSize  = backing.BlockSize
)

// ErrGone is what a Handle returns once its process or its power is gone.
var ErrGone = errors.New("simulated crash")

// Options say what a Disk stands for. The zero value is a sparse file on a
// host with room.
type Options struct {
	// Size, if not 0, makes it a block device of that many bytes, on which a
	// discard leaves the old content readable.
	Size int64
}

// block is never changed once a medium holds it, so media can share it.
type block = *[blockSize]byte

// medium is a sparse file.
type medium struct {
	blocks map[int64]block
	size   int64
}

func (m medium) clone() medium { return medium{maps.Clone(m.blocks), m.size} }

// change is an unsynced change to sectors [from, to) of one block.
type change struct {
	index    int64
	content  block // the whole block afterwards; nil for a punch
	from, to int
	truncate bool // instead, the medium now ends before that block
}

func (m *medium) apply(c change) {
	switch {
	case c.truncate:
		if c.index*blockSize < m.size {
			maps.DeleteFunc(m.blocks, func(index int64, _ block) bool { return index >= c.index })
		}
		m.size = c.index * blockSize
		return
	case c.content == nil:
		delete(m.blocks, c.index)
		return
	case c.to-c.from == blockSize/SectorSize:
		m.blocks[c.index] = c.content
	default:
		m.blocks[c.index] = m.patched(c.index, c.from*SectorSize, c.content[c.from*SectorSize:c.to*SectorSize])
	}
	m.size = max(m.size, (c.index+1)*blockSize)
}

// patched returns a copy of a block with p at off.
func (m *medium) patched(index int64, off int, p []byte) block {
	b := new([blockSize]byte)
	if old := m.blocks[index]; old != nil && len(p) < blockSize {
		*b = *old
	}
	copy(b[off:], p)
	return b
}

// Disk is the medium and the host's cache in front of it.
type Disk struct {
	opts Options

	mu       sync.Mutex // guards the rest, and each Handle's state
	cached   medium     // what reads see
	durable  medium
	unsynced []change // leads from durable to cached
	synced   int      // how many changes have ever left unsynced
	lost     []int64  // blocks whose cached content a failed sync left behind
	quota    int      // the most blocks that the host will hold; 0 for any number
	handle   *Handle
}

// New returns an empty disk.
func New(opts Options) *Disk {
	empty := medium{map[int64]block{}, opts.Size}
	return &Disk{opts: opts, cached: empty, durable: empty.clone()}
}

// Clone returns a disk with what d would hold after a sync.
func (d *Disk) Clone() *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	return &Disk{opts: d.opts, cached: d.cached.clone(), durable: d.cached.clone(), quota: d.quota}
}

// Open returns a new handle, as a new process would get. The last one is gone.
func (d *Disk) Open() *Handle {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.handle = &Handle{disk: d}
	return d.handle
}

// Kill ends the process that has the disk open. The host's cache lives on.
func (d *Disk) Kill() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.handle = nil
}

// CutPower keeps what was synced, and a random subset of the unsynced sectors,
// hole punches and changes of length.
func (d *Disk) CutPower(r *rand.Rand) {
	d.mu.Lock()
	defer d.mu.Unlock()
	// Faults hide at the extremes as well as in between, and both in whole
	// blocks that go missing and in torn ones.
	keep := [...]float64{0, 0.1, 0.5, 0.5, 0.5, 0.5, 0.9, 1}[r.IntN(8)]
	tear := r.IntN(3) > 0
	for _, c := range d.unsynced {
		if c.content == nil || !tear {
			if r.Float64() < keep {
				d.durable.apply(c)
			}
			continue
		}
		for sector := c.from; sector < c.to; sector++ {
			if r.Float64() < keep {
				d.durable.apply(change{index: c.index, content: c.content, from: sector, to: sector + 1})
			}
		}
	}
	d.synced += len(d.unsynced)
	d.cached, d.unsynced, d.lost, d.handle = d.durable.clone(), nil, nil, nil
}

// SetQuota has the host refuse to hold more than size bytes, or with 0, lifts the limit.
func (d *Disk) SetQuota(size int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.quota = int(size / blockSize)
}

// Used returns the bytes that the host holds.
func (d *Disk) Used() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return int64(len(d.cached.blocks)) * blockSize
}

// Find returns, in no order, the blocks that start with prefix.
func (d *Disk) Find(prefix string) []store.PBN {
	d.mu.Lock()
	defer d.mu.Unlock()
	var found []store.PBN
	for index, b := range d.cached.blocks {
		if string(b[:len(prefix)]) == prefix {
			found = append(found, store.PBN(index))
		}
	}
	return found
}

// Edit changes a block behind the volume's back, durably.
func (d *Disk) Edit(at store.PBN, edit func(block []byte)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	b := d.cached.patched(int64(at), 0, nil)
	edit(b[:])
	d.cached.blocks[int64(at)], d.durable.blocks[int64(at)] = b, b
}

// put stores p within one block. The caller holds d.mu.
func (d *Disk) put(p []byte, off int64) error {
	index, skip := off/blockSize, int(off%blockSize)
	if d.opts.Size > 0 && off >= d.opts.Size ||
		d.quota > 0 && len(d.cached.blocks) >= d.quota && d.cached.blocks[index] == nil {
		return syscall.ENOSPC
	}
	c := change{index: index, content: d.cached.patched(index, skip, p), from: skip / SectorSize, to: (skip + len(p) + SectorSize - 1) / SectorSize}
	d.cached.blocks[index], d.cached.size = c.content, max(d.cached.size, (index+1)*blockSize)
	d.unsynced = append(d.unsynced, c)
	return nil
}
