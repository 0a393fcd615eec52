// Package store lays a volume out on a device: its superblocks, its log of map
// changes and its free space.
//
//	block 0      1        2 ...        2 + 2×log slots ...
//	┌───────┬───────┬───────────────┬───────────────────────────────┐
//	│ super │ super │ log, mirrored │ data, map pages, space map    │
//	└───────┴───────┴───────────────┴───────────────────────────────┘
//
// docs/format.md has the byte layouts. All I/O goes through a [backing.Device].
//
// A block after the log goes round this cycle:
//
//	free ──Allocate──▶ in flight ──Mapped──▶ owned ──Free──▶ freed
//	 ▲                     │                                   │
//	 ├───────Abandon───────┘                                   │
//	 └───────────────────────Cut, Commit───────────────────────┘
//
// A freed block waits for a checkpoint because until then the previous one
// still points to it. It is then free, and also unpunched until it is used
// again or Reclaim offers its space to the host. Metadata blocks come from
// a reserve that the host has really allocated, and return to it, so that a
// full host cannot stop a trim, a checkpoint or a recovery.
package store
