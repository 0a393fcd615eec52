package store

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/thinbd/thinbd/internal/base/identity"
)

// RunID names a series of opens, each of which had every write that the ones before it had answered.
type RunID [16]byte

func newRunID() (id RunID) {
	_, _ = rand.Read(id[:]) // it never fails
	return id
}

// Continuity is how an open relates to the one before it.
type Continuity struct {
	Run RunID
	// Cause is why Run began, with this open or an earlier one.
	Cause identity.Cause
	// Broken says that it began with this one.
	Broken bool
	// Unprotected says why a writable store has no tail, or is nil.
	Unprotected error
}

// Site is where a volume is opened. The zero value is a place with no shared memory.
type Site struct {
	// Map returns the volume's shared memory, as it was left and with zeros after
	// that. A read-only store does not change it.
	Map func(size int) ([]byte, error)
	// Identity differs for each file or device, and for each boot.
	Identity string
	// Shared has a writer keep the mark even in a regular file, from now on.
	Shared bool
	// OnWait, if set, hears that Open must watch the mark of a writer elsewhere.
	OnWait func(holder string)
	// Cancel, once closed, has Open fail with context.Canceled rather than watch or take the mark.
	Cancel <-chan struct{}
}

func (site Site) cancelled() bool {
	select {
	case <-site.Cancel:
		return true
	default:
		return false
	}
}

func (site Site) tail(size int) (*tail, error) {
	if site.Map == nil {
		return nil, errors.New("its device was opened by the caller")
	}
	mem, err := site.Map(size)
	if err != nil {
		return nil, err
	}
	return &tail{mem: mem}, nil
}

// adoptTail goes on from the tail that the last process left, or begins a new
// run. It adds the tail's records to img, the log that is about to be scanned,
// and writes nothing to the device.
func (s *Store) adoptTail(site Site, img logImage) error {
	t, err := site.tail(tailSize(len(s.log.slots)))
	if err != nil {
		s.beginRun(site, nil, identity.Unprotected)
		if !s.readOnly {
			s.found.Unprotected = err
		}
		return nil
	}

	// 1. Find where the log ends. If it cannot be read, the scan will say so, and
	// the tail waits for an open that can.
	from, clean := s.fixed.LogStart, s.fixed.Flags&flagClean != 0
	if !clean {
		if from, err = s.log.end(img); err != nil {
			s.beginRun(site, nil, identity.Damaged)
			return nil //nolint:nilerr // see above
		}
	}

	// 2. Make sure that the tail is whole, and belongs to the volume as it is now.
	to, cause := s.loadTail(t, site, from)
	if cause != "" {
		// A device that has just gone away refutes every witness, and may come back.
		if _, err := readSuperblocks(s.dev); err != nil {
			return err
		}
		s.beginRun(site, t, cause)
		return nil
	}

	// 3. Take its records. A reader cannot make them durable, so a client that
	// would count on its next flush must not go on with one.
	s.found.Run, s.found.Cause = t.run(), t.cause()
	for seq := from; seq < to; seq++ {
		img.put(s.log.slot(seq), seq, s.log.slots[s.log.slot(seq)])
	}
	if !s.readOnly {
		s.watch(t)
		s.log.durable, s.log.head = from, to
	} else if !clean {
		s.beginRun(site, nil, identity.ReadOnly)
	}
	return nil
}

// saveTail writes the adopted records to the log, as a flush would have. The
// open has synced their data, and the scan has found them possible. From here on
// this is a recovery like any other, so a power cut during it needs nothing of the tail.
func (s *Store) saveTail() error {
	if s.found.Broken {
		return nil
	}
	if s.log.durable < s.log.head {
		if err := s.log.write(s.dev, s.log.durable, s.log.head, nil); err != nil {
			return fmt.Errorf("save the changes from shared memory: %w", err) // the next open tries again
		}
		if err := s.barrier(syncTail); err != nil {
			return err
		}
	}
	s.tail.set(wordState, tailQuiet)
	return nil
}

// loadTail puts in s.log the blocks [from, to) that only t has. If t cannot be
// trusted to have every answered change, it returns the cause.
func (s *Store) loadTail(t *tail, site Site, from sequence) (to sequence, cause identity.Cause) {
	gen, start, sound := s.durableGen, s.fixed.LogStart, true
	get := func(w tailWord, near uint64) uint64 {
		value, ok := t.get(w, near)
		sound = sound && ok
		return value
	}
	state, low, high := get(wordState, 0), Generation(get(wordGenLow, uint64(gen))), Generation(get(wordGenHigh, uint64(gen)))
	switch {
	case s.mark.moved():
		return 0, identity.Moved
	case !t.sealedFor(site):
		return 0, identity.Forgotten
	case t.voided():
		return 0, identity.Failed
	case !sound:
		return 0, identity.Damaged
	case state == tailNew:
		return 0, cmp.Or(t.cause(), identity.Damaged) // no client has seen that run
	case t.run() != s.fixed.Run, s.mark.displaced(), gen < low, gen > high, !t.corroborated(s.dev):
		return 0, identity.Replaced
	case state == tailQuiet:
		return from, ""
	}

	durable, to := sequence(get(wordDurable, uint64(start))), sequence(get(wordEnd, uint64(start)))
	switch {
	case !sound || to > start+sequence(len(s.log.slots)):
		return 0, identity.Damaged
	case from < durable || from > to || from < to && s.fixed.Flags&flagClean != 0:
		return 0, identity.Replaced
	}
	for seq := from; seq < to; seq++ {
		records := t.records(&s.log, seq)
		if records == nil {
			return 0, identity.Damaged
		}
		if slices.ContainsFunc(records, func(r record) bool { return !r.Hole() && !RunOf(r.Extent).within(0, s.length.end) }) {
			return 0, identity.Replaced // by a shorter file
		}
		slot := &s.log.slots[s.log.slot(seq)]
		*slot = append((*slot)[:0], records...)
	}
	return to, ""
}

// beginRun starts afresh, in t unless that is nil. The first checkpoint records the run.
func (s *Store) beginRun(site Site, t *tail, cause identity.Cause) {
	if s.readOnly { // it answers no write, so its run lasts for as long as the volume is as it is
		sum := sha256.Sum256(fmt.Append(nil, s.fixed.ID, s.fixed.Run, s.durableGen, site.Identity))
		s.found.Continuity = Continuity{Run: RunID(sum[:]), Cause: identity.ReadOnly}
		return
	}
	s.fixed.Run = newRunID()
	s.found.Continuity = Continuity{Run: s.fixed.Run, Cause: cause, Broken: true}
	if t != nil {
		t.reset(s.found.Continuity, s.durableGen, site)
		s.watch(t)
	}
}
