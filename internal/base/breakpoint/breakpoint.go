// Package breakpoint lets a test stop a goroutine at a named place, and so force
// a race that would otherwise be rare.
//
// Breakpoints exist under the race build tag. In other builds Reach is empty and
// compiles to nothing.
package breakpoint

// Name identifies a place in the code.
type Name string

// The cache's breakpoints.
const (
	BeforePin    Name = "a lookup has found an entry and not yet pinned it"
	BeforeLane   Name = "a lookup has found an entry popular and not yet filled its lane"
	Gathering    Name = "a page has ceased to be popular, and its pins are still in the lanes"
	BeforeInsert Name = "a miss has a frame and has not yet put it in the table"
	BeforeYield  Name = "a waiter has spun on a bucket's lock in vain, and is about to yield its thread"
	BeforeSweep  Name = "a rehash is about to move entries to their new buckets"
	TailBusy     Name = "a shrink has met an entry that is pinned or in I/O"
	TailWritten  Name = "a shrink has written a dirty entry and not yet taken it"
	BeforeMove   Name = "a shrink has a frame for a page and has not yet moved it"
)
