package store

import (
	"fmt"
	"sync"
)

// Sync makes durable every write and map change that has returned. Callers that
// arrive during a round share the next one.
func (s *Store) Sync() error {
	if s.readOnly {
		return nil
	}
	err := s.shareRound()
	if err == nil {
		s.fillPool()
	}
	return err
}

// rounds lets concurrent flushes share their syncs, with no timer: those that
// arrive during one round are all served by the next, which one of them runs. If
// that fails, the others run their own, which fail too.
type rounds struct {
	mu      sync.Mutex // guards the rest; it is never held with another lock
	ended   sync.Cond
	started uint64
	done    uint64 // the last that succeeded
	running bool
}

// shareRound is Sync for the store itself, which leaves the pool alone.
func (s *Store) shareRound() error {
	r := &s.rounds
	r.mu.Lock()
	defer r.mu.Unlock()
	needed := r.started + 1 // the round under way may have missed the caller's writes
	for r.running && r.done < needed {
		r.ended.Wait()
	}
	if r.done >= needed {
		return nil
	}
	r.started++
	r.running = true
	r.mu.Unlock()
	err := s.syncRound()
	r.mu.Lock()
	if r.running = false; err == nil {
		r.done = r.started
	}
	r.ended.Broadcast()
	return err
}

// syncRound is why a flush is safe. Each way through it that succeeds ends in a sync
// which began after the flush arrived. That alone covers overwrites, which have no record.
func (s *Store) syncRound() error {
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	if err := s.Err(); err != nil {
		return err // the log's place may hold another volume by now
	}

	// 1. Choose the records to log. A record is appended only after the write
	// of the data that it maps has returned.
	s.mu.Lock()
	s.log.seal()
	from, to, roomToConfirm := s.log.durable, s.log.head, s.logHasRoom(slotsForConfirm)
	s.mu.Unlock()
	if from == to {
		return s.barrier(syncData)
	}

	// 2. No record may expose a block whose write was lost, since that still holds
	// some other address's data. So a small flush logs its data's checksums, and
	// recovery passes over what does not match. From the claim on, an overwrite of that
	// data must first log a block that confirms it. Any other flush syncs its data first.
	var proof []uint32
	oneSync := to == from+1 && roomToConfirm
	if oneSync {
		proof, oneSync = s.fresh.claim(from, s.log.slots[s.log.slot(from)])
	}
	if !oneSync {
		s.fresh.restart()
		if err := s.barrier(syncData); err != nil {
			return err
		}
	}

	// 3. Write the records, and make them and all data durable.
	if err := s.log.write(s.dev, from, to, proof); err != nil {
		return s.Fail(err)
	}
	if err := s.barrier(syncLog); err != nil {
		return err
	}

	// 4. Recovery checks only the data of the log's last block, so that of the
	// earlier ones may be overwritten freely again.
	s.fresh.confirmBefore(to - 1)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.pool.noteFlush(oneSync, len(proof))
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
