package store

import "fmt"

// Sync makes durable every write and map change that has returned. Callers that
// arrive during a round share the next one.
func (s *Store) Sync() error {
	if s.readOnly {
		return nil
	}
	// The round under way may have missed the caller's writes.
	needed := s.syncsStarted.Load() + 1
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	if s.syncsDone >= needed {
		return nil
	}
	round := s.syncsStarted.Add(1)
	if err := s.syncRound(); err != nil {
		return err
	}
	s.syncsDone = round
	return nil
}

// syncRound is why a flush is safe. The caller holds s.syncMu.
func (s *Store) syncRound() error {
	// 1. Choose the records to log. A record is appended only after the write
	// of the data that it maps has returned.
	s.mu.Lock()
	s.log.seal()
	from, to := s.log.durable, s.log.head
	s.mu.Unlock()

	// 2. Make all data durable. Only then may a record expose it: a block whose
	// write was lost still holds some other address's data.
	if err := s.barrier(syncData); err != nil || from == to {
		return err
	}

	// 3. Write the records and make them durable.
	if err := s.log.write(s.dev, from, to); err != nil {
		return s.Fail(err)
	}
	if err := s.barrier(syncLog); err != nil {
		return err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.log.durable = to
	s.tail.set(wordDurable, uint64(to))
	if s.logHalfFull() {
		s.notify()
	}
	return nil
}

// syncPurpose names each of the syncs that durability rests on.
type syncPurpose string

const (
	syncData             syncPurpose = "data"
	syncLog              syncPurpose = "the log"
	syncFirstSuperblock  syncPurpose = "the first superblock"
	syncSecondSuperblock syncPurpose = "the second superblock"
	syncRepair           syncPurpose = "a repaired superblock"
	syncTail             syncPurpose = "the changes from shared memory"
)

// barrier syncs the device. A failure is final: the kernel has dropped the
// dirty pages, and a retry would report success without them. The caller holds s.syncMu.
func (s *Store) barrier(purpose syncPurpose) error {
	if err := s.Err(); err != nil {
		return err
	}
	s.barriers.Add(1)
	s.tail.turn()
	if err := s.dev.Sync(); err != nil {
		return s.Fail(fmt.Errorf("sync %s: %w", purpose, err))
	}
	return nil
}
