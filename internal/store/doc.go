// Package store lays a volume out on a device: its superblocks, its log of map
// changes, its catalog of disks and snapshots, and its free space.
//
//	block 0      1        2 ...        2 + 2×log slots ...
//	┌───────┬───────┬───────────────┬───────────────────────────────┐
//	│ super │ super │ log, mirrored │ data, maps, catalog, space map│
//	└───────┴───────┴───────────────┴───────────────────────────────┘
//
// docs/format.md has the byte layouts. All I/O goes through a [backing.Device].
// Two blocks after the log are the mark, which keeps out the writers of other
// hosts; mark.go has its protocol. The log's newest records are also kept in
// shared memory, where they survive the death of the process; see tail.go.
//
// # The states of a block
//
// Each other block after the log is in one of these states. Data goes round on the
// left, and metadata, which is map pages, the catalog and the space map, on
// the right. The pages of a deleted map leave as data does, by Retire.
//
//	┌─────▶ free ───────────── replenish ─────────────▶ reserved ◀─────────┐
//	│       │  ▲                                        │   │              │
//	│ Allocate Abandon                                  │   NewPage, Cut   │
//	│       ▼  │                                        │   ▼              │
//	│     allocated                                     │ metadata         │
//	│       │                                           │   │              │
//	│      Log                                          │   RetirePage,    │
//	│       ▼                                           │   Cut            │
//	│      data                                         │   │              │
//	│       │                                           │   │              │
//	│     Retire    ┌──── shedReserve, lowerReserve ────┘   │              │
//	│       ▼       ▼                                       ▼              │
//	│        retired ◀─────────── shedReserve ────────── retired           │
//	│       │                                               │              │
//	│      Cut                                             Cut             │
//	│       ▼                                               ▼              │
//	│    releasing                                      releasing          │
//	│       │                                               │              │
//	└─ Commit                                               Commit ────────┘
//
// So a block that a trim or a change of a map lets go of is used again only
// after a later Cut has been committed. Until then the previous
// checkpoint, from which a recovery would start, still points to it.
//
// The reserve is the reserved blocks, and the retired and releasing ones that
// were metadata. The host has really allocated its blocks, so that a full host
// cannot stop a trim, a checkpoint or a recovery.
//
// Three sets cut across the states. A block is taken unless it is free. It is
// used if it is data, metadata or in the reserve; the space map records that set.
// A free block is unpunched from its Commit until it is allocated again, or
// Reclaim offers its space to the host.
package store
