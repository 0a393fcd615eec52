package store

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/thinbd/thinbd/backing"
)

// Findings is what Open found on the device.
type Findings struct {
	// Catalog has every record, by slot, until TakeCatalog is called.
	Catalog    []Record
	LastPageID uint64
	// Leaky says that a deletion has met damage, and left blocks in use that nothing owns.
	Leaky   bool
	Resumed bool // a recovery made this checkpoint, and did not finish
	Clean   bool // the volume had been closed
	Changes int  // how many records the log held
	// Harmless lists the faults that cost nothing, such as one bad superblock copy.
	Harmless []error
	// SpaceErr says that the record of free space is lost. A writable store
	// must be given every block of the maps through Restore, before Replay.
	SpaceErr error
	// LogErr says that the log's changes from some point on are lost. Only a
	// read-only store opens with it.
	LogErr error
	// CatalogErr says that some records are lost. Only a read-only store opens with it.
	CatalogErr error

	Continuity
}

// Open loads the newest checkpoint and scans the log. The caller then calls
// Replay and, unless the store is read-only, makes a checkpoint before any
// other change. A read-only store never writes to dev.
//
// If the volume keeps a mark, Open fails with backing.ErrOtherHost while another
// host's writer is alive, and waits for the mark of a dead one to go stale.
func Open(dev backing.Device, readOnly bool, site Site) (*Store, error) {
	m, err := takeMark(dev, readOnly, site)
	if err != nil {
		return nil, err
	}
	s, err := openMarked(dev, m, readOnly, site)
	if err != nil {
		return nil, errors.Join(err, m.release())
	}
	s.reportMark()
	return s, nil
}

func openMarked(file backing.Device, m *mark, readOnly bool, site Site) (*Store, error) {
	dev := m.guard(file)
	if !readOnly {
		if err := settle(dev, site); err != nil {
			return nil, err
		}
	}
	supers, err := readSuperblocks(dev)
	if err != nil {
		return nil, err
	}
	info, err := dev.Stat()
	if err != nil {
		return nil, err
	}
	sb := &supers.newest
	if info.Size < sb.End.Offset() {
		return nil, truncated(info, sb.End)
	}

	if m != nil && (m.place != sb.Mark || m.own.Volume != sb.ID) {
		return nil, errReplaced
	}

	s := newStore(file, *sb, info)
	s.obey(m)
	s.readOnly, s.durableGen = readOnly, supers.gen
	var log logImage
	if sb.Flags&flagClean == 0 {
		// As in settle, for data that would read well now and revert later.
		if !readOnly {
			if err := dev.Evict(0, info.Size); err != nil {
				return nil, err
			}
		}
		log = readLogImage(dev, int(sb.LogSlots))
	}
	if err := s.adoptTail(site, log); err != nil {
		return nil, err
	}
	s.load(&supers, log)
	if info.Size < s.space.top.Offset() {
		return nil, truncated(info, s.space.top)
	}
	if readOnly {
		return s, nil
	}
	return s, s.prepareToWrite(&supers, info)
}

// settle makes sure that recovery reads what a second crash would leave. After
// a kill, the host's cache holds writes that are not yet durable. After a
// failed sync, it holds writes that never will be.
func settle(dev backing.Device, site Site) error {
	if err := dev.Sync(); err != nil {
		// Linux reports a lost write once, so the next open would trust the tail.
		if t, err := site.tail(TailHeadSize); err == nil {
			t.void()
		}
		return fmt.Errorf("sync what the last run left: %w", err)
	}
	return dev.Evict(0, slotPBN(maxLogSlots).Offset())
}

func truncated(info backing.DeviceInfo, end PBN) error {
	return fmt.Errorf("%w: it has %d bytes, and uses %d", backing.ErrTruncated, info.Size, end.Offset())
}

func (s *Store) load(supers *superblocks, log logImage) {
	sb := &supers.newest
	s.gen.Store(uint64(supers.gen) + 1)
	s.found.LastPageID, s.found.Leaky = sb.LastPageID, sb.Flags&flagLeaky != 0
	s.found.Resumed, s.found.Clean = s.resumed(), sb.Flags&flagClean != 0
	for at, err := range supers.faults {
		if err != nil {
			s.found.Harmless = append(s.found.Harmless, fmt.Errorf("superblock copy %d is unusable, so the other was used: %w", at, err))
		}
	}
	s.loadCatalog(sb, supers.gen)
	if s.found.SpaceErr = s.loadSpace(sb, supers.gen); s.found.SpaceErr != nil {
		s.resetSpace()
	}
	if !s.found.Clean {
		var torn PBN
		if torn, s.found.LogErr = s.log.scan(s.dev, log, s.takeRecord); torn != 0 {
			s.found.Harmless = append(s.found.Harmless, fmt.Errorf("the log's last write is incomplete at block %d, and is ignored", torn))
		}
		s.planReplay()
	}
}

// Findings returns what Open found.
func (s *Store) Findings() Findings { return s.found }

// TakeCatalog returns the records that Open found, and forgets them. The store
// must not be shared yet.
func (s *Store) TakeCatalog() []Record {
	records := s.found.Catalog
	s.found.Catalog = nil
	return records
}

func (s *Store) prepareToWrite(supers *superblocks, info backing.DeviceInfo) error {
	if err := cmp.Or(s.found.CatalogErr, s.found.LogErr); err != nil {
		return err
	}
	if err := s.saveTail(); err != nil {
		return err
	}
	// A stale copy leads to blocks that are about to be reused.
	for at, stale := range supers.stale {
		if stale {
			if err := s.writeSuperblock(&supers.newest, supers.gen, PBN(at), syncRepair); err != nil {
				return err
			}
		}
	}
	// Blocks after a torn one may have survived. Skip their numbers, so that
	// they never come to follow a new block.
	s.log.restart(s.log.oldest + sequence(len(s.log.slots)))
	// A copy of a volume may also have space where the original had holes. The
	// margin is for the host's own record of the file.
	used := s.space.taken.count.Bytes()
	if s.fixed.Flags&flagPunched == 0 || s.found.SpaceErr != nil || info.Used > used+used/64 {
		s.sweep.end = s.length.end
		if info.Fixed {
			s.sweep.end = s.space.limit
		}
	}
	return nil
}
