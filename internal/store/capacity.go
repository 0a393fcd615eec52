package store

import (
	"errors"
	"fmt"
)

// ErrCapacity is the error for a capacity that a volume cannot be given.
var ErrCapacity = errors.New("capacity out of range")

// SetCapacity has the next checkpoint record a capacity in bytes, or with 0 all
// there is. A lower one binds at once. A higher one waits for that checkpoint's
// commit, or a recovery could find logged blocks beyond its capacity. No
// checkpoint may be under way. A read-only store only says whether it would refuse.
func (s *Store) SetCapacity(bytes int64) error {
	if bytes != 0 && (bytes < minCapacity || bytes > MaxPBN.Offset()) {
		return fmt.Errorf("%w: %d bytes is not between 1 MiB and 256 TiB", ErrCapacity, bytes)
	}
	info, err := s.dev.Stat()
	if err != nil {
		return err
	}
	if info.Fixed && bytes > info.Size {
		return fmt.Errorf("%w: %d bytes is more than the device's %d; enlarge the device first", ErrCapacity, bytes, info.Size)
	}
	capacity := PBN(bytes / blockSize)
	limit := (&superblock{Capacity: capacity}).limit(info)

	s.reclaimMu.Lock() // so that no punch reaches past the new limit
	defer s.reclaimMu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	sp := &s.space
	switch {
	case Blocks(limit) < sp.used.count:
		return fmt.Errorf("%w: %d bytes is less than the %d that are used; give at least that", ErrCapacity, limit.Offset(), sp.used.count.Bytes())
	case info.Fixed && limit < sp.top:
		// The rest of a device may be given another use. A file's blocks can stay where they are.
		return fmt.Errorf("%w: the first %d bytes of the device have blocks in use, and none is ever moved; give at least that", ErrCapacity, sp.top.Offset())
	case s.readOnly:
		return nil
	case info.Fixed:
		sp.unpunched.remove(Run{limit, Blocks(MaxPBN - limit)})
		s.sweep.end = min(s.sweep.end, limit)
	}
	s.shedPool() // which may lie beyond it
	s.capacity, s.nextLimit = capacity, limit
	sp.limit = min(sp.limit, limit)
	sp.closeWindows(Run{limit, Blocks(MaxPBN - limit)})
	sp.rewind(sp.limit)
	return nil
}
