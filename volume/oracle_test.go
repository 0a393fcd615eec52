package volume

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"slices"
	"sync"

	"github.com/thinbd/thinbd/internal/testing/simdisk"
)

const (
	sectorSize      = simdisk.SectorSize
	sectorsPerBlock = blockSize / sectorSize
)

// version names what a change put in its sectors. Version 0 is zeros.
type version uint32

// moment orders the starts and ends of requests.
type moment uint64

const never moment = math.MaxUint64

// change is a write, zero or trim, as its client saw it.
type change struct {
	version    version
	start, end moment
	succeeded  bool
}

// oracle knows what each sector may hold. It is told only what a client could
// know: when requests began, and when and how they ended.
type oracle struct {
	mu      sync.Mutex // guards the rest, and every change
	now     moment
	flushed moment // the start of the latest flush that succeeded
	last    version
	settled []version         // each sector's content before the changes
	changes map[int][]*change // by sector
	changed []bool            // which sectors have any; most of a long run's time would go into asking the map
}

func newOracle(sectors int) *oracle {
	return &oracle{settled: make([]version, sectors), changes: map[int][]*change{}, changed: make([]bool, sectors)}
}

func (o *oracle) clone() *oracle {
	c := newOracle(len(o.settled))
	c.last = o.last
	copy(c.settled, o.settled)
	return c
}

func (o *oracle) tick() moment {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.now++
	return o.now
}

// change records a request on n sectors, and passes do what they are to hold.
func (o *oracle) change(first, n int, zeros bool, do func(content func() []byte) error) error {
	c := &change{start: o.tick(), end: never}
	o.mu.Lock()
	if !zeros {
		o.last++
		c.version = o.last
	}
	for s := first; s < first+n; s++ {
		o.changes[s], o.changed[s] = append(o.changes[s], c), true
	}
	o.mu.Unlock()

	err := do(func() []byte { return content(first, n, c.version) })

	end := o.tick()
	o.mu.Lock()
	defer o.mu.Unlock()
	c.end, c.succeeded = end, err == nil
	return err
}

func (o *oracle) flush(do func() error) error {
	start := o.tick()
	if err := do(); err != nil {
		return err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.flushed = max(o.flushed, start)
	return nil
}

// content returns sectors that each repeat their own number and the version.
func content(first, n int, v version) []byte {
	p := make([]byte, n*sectorSize)
	for i := 0; v != 0 && i < len(p); i += 8 {
		binary.LittleEndian.PutUint64(p[i:], uint64(first+i/sectorSize)<<32|uint64(v))
	}
	return p
}

// verify checks sectors that must show every change that had succeeded by the
// given moment: each holds the last such change, or one that came no earlier.
// With settle, they are also what the next changes start from.
func (o *oracle) verify(p []byte, first int, by moment, settle bool) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	for s := first; len(p) > 0; s, p = s+1, p[sectorSize:] {
		word := binary.LittleEndian.Uint64(p)
		got := version(word)
		switch {
		case !bytes.Equal(p[:sectorSize-8], p[8:sectorSize]):
			return fmt.Errorf("sector %d holds no client's data: %q", s, p[:32])
		case word != 0 && int(word>>32) != s:
			return fmt.Errorf("sector %d holds the data of sector %d", s, word>>32)
		case !o.allows(s, got, by):
			return fmt.Errorf("sector %d holds version %d; it held %d, and by moment %d had seen %s", s, got, o.settled[s], by, o.describe(s))
		}
		if settle {
			o.settled[s] = got
		}
	}
	return nil
}

func (o *oracle) allows(sector int, got version, by moment) bool {
	if !o.changed[sector] {
		return got == o.settled[sector]
	}
	var horizon moment // whatever ended before this has been replaced
	changes := o.changes[sector]
	for _, c := range changes {
		if c.succeeded && c.end < by {
			horizon = max(horizon, c.start)
		}
	}
	return horizon == 0 && got == o.settled[sector] ||
		slices.ContainsFunc(changes, func(c *change) bool { return c.version == got && c.end > horizon })
}

func (o *oracle) describe(sector int) (text string) {
	for _, c := range o.changes[sector] {
		text += fmt.Sprintf("%+v", *c)
	}
	return text
}

// verifyAll checks every sector of an idle disk.
func (o *oracle) verifyAll(v io.ReaderAt, by moment, settle bool) error {
	buf := make([]byte, 64*blockSize)
	for first := 0; first < len(o.settled); first += len(buf) / sectorSize {
		p := buf[:min(len(buf), (len(o.settled)-first)*sectorSize)]
		if _, err := v.ReadAt(p, int64(first)*sectorSize); err != nil {
			return err
		}
		if err := o.verify(p, first, by, settle); err != nil {
			return err
		}
	}
	if settle {
		clear(o.changes)
		clear(o.changed)
	}
	return nil
}
