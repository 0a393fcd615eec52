package store

import (
	"cmp"
	"errors"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/base/aligned"
)

// Health is what is wrong with a store that still takes writes. A field is nil
// unless the store has that trouble.
type Health struct {
	NoSpace   error // writes that need space are refused
	Misplaced error // the path no longer names the file
	IO        error // the device fails reads or writes, or stalls the mark
}

// Health returns what is wrong now. It reads and writes no block.
func (s *Store) Health() Health {
	h := Health{IO: cmp.Or(s.mark.lapse(), s.faults.current())}
	if !s.readOnly {
		h.NoSpace, h.Misplaced = s.noSpace(), s.host.Misplaced()
	}
	return h
}

// Probe reads the superblocks from the medium, since the host's cache can
// answer requests long after the medium has died. If the file is no longer this
// volume, the store fails. Health and Err tell the outcome.
func (s *Store) Probe() {
	if s.Err() != nil || !s.superMu.TryLock() {
		return // a checkpoint, or another probe, is at it
	}
	defer s.superMu.Unlock()
	_ = s.dev.Evict(0, logBase.Offset()) // at worst, the cache answers
	_ = s.checkIdentity()                // it has failed the store
}

// checkIdentity gives the volume up if something else has cut its file short,
// or has written another volume or an older copy over it. Any further write
// would damage what is there now. The caller holds s.superMu.
func (s *Store) checkIdentity() error {
	if s.durableGen == 0 {
		return nil // it is being created
	}
	s.length.mu.Lock()
	_, err := s.checkLength()
	s.length.mu.Unlock()
	if err != nil {
		return err
	}
	found, err := readSuperblocks(s.dev)
	switch {
	case errors.Is(err, backing.ErrNotVolume), errors.Is(err, backing.ErrNewerFormat),
		err == nil && (found.newest.ID != s.fixed.ID || found.gen != s.durableGen && found.faults == [superblockCopies]error{}):
		return s.lose(errors.New("something else has overwritten the volume's file or device, whose superblock is no longer this volume's"))
	case s.lostLastFlush():
		return s.lose(errors.New("something else has overwritten the volume's file or device, whose log lacks the last flush"))
	default:
		s.faults.note(reading, err)
		return nil
	}
}

// lostLastFlush reports whether the newest log block has given way to zeros or
// to an older one, as in a copy from before it. The caller holds s.superMu, so
// no checkpoint lets the log come round to that slot again.
func (s *Store) lostLastFlush() bool {
	s.mu.Lock()
	last, oldest := s.log.durable-1, s.log.oldest
	at := slotPBN(s.log.slot(last))
	s.mu.Unlock()
	slot := aligned.Make(slotSize)
	if last < oldest || readAll(s.dev, slot, at.Offset()) != nil {
		return false
	}
	older := func(block []byte, at PBN) bool {
		return aligned.IsZero(block) || verify(block, kindLog, at) == nil && sequence(BlockGeneration(block)) != last
	}
	return older(slot[:blockSize], at) && older(slot[blockSize:], at+1)
}

// lose is Fail for a store whose blocks hold something else, so reads end too.
func (s *Store) lose(cause error) error {
	err := s.Fail(cause)
	s.lost.Store(true)
	return err
}
