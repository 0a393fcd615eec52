package store

// Backlog is the upkeep that a Store is waiting for.
type Backlog struct {
	Unsynced bool // map changes exist only in memory: Sync
	Crowded  bool // the log or the page budget is half used: checkpoint now
	Retired  bool // a checkpoint would release retired blocks
	Surplus  bool // checkpoints would release unneeded metadata blocks
	Pooled   bool // blocks are kept ready for flushed writes: ShedIdlePool
	Untidy   bool // the host may hold space that is not needed: Sweep

	// Used and Capacity are as in Stats, but Used leaves out the pool. Wake tells of each percent that Used gains.
	Used, Capacity int64
}

// Backlog returns the upkeep that is due.
func (s *Store) Backlog() Backlog {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unsyncedKnown = s.log.open > 0 || s.log.durable < s.log.head
	return Backlog{
		Unsynced: s.unsyncedKnown,
		Crowded:  s.logHalfFull() || s.reserve.consumed >= s.pageBudget(),
		Retired:  len(s.space.retired) > 0,
		Surplus:  s.surplus(0) > 0,
		Pooled:   len(s.pool.runs) > 0,
		Untidy:   s.untidy,
		Used:     s.space.used.count.Bytes(),
		Capacity: s.space.capacity(),
	}
}

// Wake returns a channel that receives when Backlog or Err may have changed.
// It stays quiet while the store is idle. Once Backlog has said Unsynced, it
// does not tell of further changes until Backlog has said otherwise.
func (s *Store) Wake() <-chan struct{} { return s.wake }

func (s *Store) notify() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}
