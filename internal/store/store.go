package store

import (
	"encoding/hex"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/thinbd/thinbd/backing"
)

// Store is an open volume's superblocks, log, catalog and free space. It is safe for concurrent use.
//
// Locks are taken in the order reclaimMu, replenishMu, superMu, length.mu,
// syncMu, mu.
type Store struct {
	dev      backing.Device
	try      tryReader // dev, if it is one
	host     host
	fixed    superblock // as it was found, with this open's Run; only its unchanging fields stay true
	readOnly bool
	scratch  scratch // the pages that a read-only store's replay changes
	tail     *tail   // nil without shared memory
	mark     *mark   // nil if the volume does without
	found    Findings
	hollowed bool // the host held less than was in use, even with the log and the reserve
	wake     chan struct{}

	gen      atomic.Uint64 // the Generation that the next cut closes
	failure  atomic.Pointer[error]
	lost     atomic.Bool // it has failed because its blocks hold something else
	refusal  atomic.Pointer[refusal]
	faults   faults
	barriers atomic.Int64

	// reclaimMu lets one piece be punched at a time.
	reclaimMu sync.Mutex
	// replenishMu lets one caller at a time extend the reserve.
	replenishMu sync.Mutex
	// superMu is held while the superblocks are read or replaced, and guards durableGen.
	superMu    sync.Mutex
	durableGen Generation // the generation of the superblocks

	length fileLength
	fresh  fresh

	// syncMu is held across every dev.Sync. Linux reports a write-back error to
	// only one caller, so a second sync must not finish before the first one's
	// failure is known. It also guards writing the log.
	syncMu sync.Mutex
	rounds rounds

	// mu guards the rest. It is never held across I/O.
	mu            sync.Mutex
	space         space
	reserve       reserve
	pool          pool
	index         []PBN // the blocks of the newest space index
	catalog       catalogPlaces
	underWay      underWay
	changeDone    sync.Cond // tells that a change under way has ended
	version       uint32    // of the superblocks
	log           logRing
	replay        replayer
	replaying     bool // changes are not logged, until the first cut after the replay
	cutting       bool // a checkpoint is between Cut and the end of Commit
	unsyncedKnown bool // the last Backlog said Unsynced

	capacity  PBN    // as the next checkpoint records it
	nextLimit PBN    // the allocator's limit from that checkpoint on
	frugal    Blocks // for so many more, data takes what the host is least likely to refuse

	untidy    bool                    // a checkpoint has ended since the last Reclaim began
	punching  Run                     // free blocks that must not be written yet
	punched   sync.Cond               // tells that they may be
	sweep     struct{ next, end PBN } // where a crash may have left free blocks unpunched
	sweepOwed bool                    // the host holds free blocks beyond that, which the next open sweeps
}

func newStore(dev backing.Device, sb superblock, info backing.DeviceInfo) *Store {
	s := &Store{dev: dev, host: hostOf(dev, info), fixed: sb, wake: make(chan struct{}, 1)}
	s.try, _ = dev.(tryReader)
	s.gen.Store(1)
	s.fresh.sums, s.fresh.spilt = map[PBN]uint32{}, true
	s.replaying = true
	s.punched.L, s.changeDone.L = &s.mu, &s.mu
	s.rounds.ended.L = &s.rounds.mu
	s.version, s.catalog.rewrite = sb.Version, map[PageNumber]bool{}
	s.space.limit, s.space.end = sb.limit(info), sb.End
	s.capacity, s.nextLimit, s.length.end = sb.Capacity, s.space.limit, blocksIn(info.Size)
	s.log.init(int(sb.LogSlots), sb.LogStart)
	return s
}

// Close closes the device. It writes nothing, so ReleaseMark comes first.
func (s *Store) Close() error { return s.dev.Close() }

// Generation returns the generation of the pages that may be changed in place.
// Older ones belong to a checkpoint.
func (s *Store) Generation() Generation { return Generation(s.gen.Load()) }

// Err returns why the store has stopped taking writes, or nil.
func (s *Store) Err() error {
	if err := s.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// Fail stops the store from taking writes, for good, and returns Err.
func (s *Store) Fail(cause error) error {
	// The cause is not wrapped: an ENOSPC here is not one that a trim would cure.
	err := fmt.Errorf("%w: %s", backing.ErrFailed, cause.Error())
	s.tail.void()
	s.failure.CompareAndSwap(nil, &err)
	s.notify()
	return s.Err()
}

// Stats is a snapshot of a Store. Sizes are in bytes.
type Stats struct {
	ID       string
	Version  int
	Capacity int64 // 0 if only the host limits it
	Used     int64 // data, metadata and reserve
	Syncs    int64 // how many there have been
	Host     int64 // what the host has allocated; Used if it cannot tell
}

// Stats returns a snapshot of the store.
func (s *Store) Stats() Stats {
	s.mu.Lock()
	st := Stats{Used: (s.space.used.count + s.pool.size()).Bytes(), Capacity: s.space.capacity(), Version: int(s.version)}
	s.mu.Unlock()
	st.ID = hex.EncodeToString(s.fixed.ID[:])
	st.Host, st.Syncs = st.Used, s.barriers.Load()
	if info, err := s.dev.Stat(); err == nil && info.Used > 0 {
		st.Host = info.Used
	}
	return st
}
