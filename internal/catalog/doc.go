// Package catalog knows the disks and snapshots of a volume: their names, how
// they descend from each other, and which of them holds which blocks.
//
// # The family
//
// Each entry has a tree, and at most one base, of which it is a dependent. A
// base is a snapshot, or was one, so its tree never changes. A snapshot takes
// its disk's place in the family, and becomes that disk's base:
//
//	golden@v1 ──┬── golden
//	            └── vm@monday ── vm@tuesday ── vm
//
// An entry starts with its base's root, and can only lose what it got from there.
// So the entries that hold a block are a connected part of the family, they all
// have it at the same address, and the topmost of them added it. The block's
// birth tells each of them whether it is that one; see [mapping.Sharing].
//
// # Who frees a block
//
// A disk frees a block that it lets go of if it added that block. Nothing else
// frees a block but the removal of a deleted entry, which waits until the entry
// has at most one dependent, its heir. The removal frees what the entry added and
// the heir does not hold, and the heir counts as having added the rest.
//
// Those blocks are found by walking the entry's tree, passing over each page that
// its base or its heir has too. Every page that is left is itself freed, so the
// work follows what is freed, and no list of dead blocks is kept.
//
// # Locking
//
// The methods of a Catalog are safe for concurrent use, but the caller must let
// one change at a time run, from its check to its end.
package catalog
