// Package blockcache is a write-back cache of fixed-size pages, with the
// Clock2Q+ replacement policy. It resists scans, and changes size while in use.
// All it needs of a storage engine is a [Store] that reads and writes a page.
//
// # Pages
//
// Get, Lookup and Create return a pinned [Page], which stays in memory and in
// place until it is released. Changes go between the page's Lock and Unlock, and
// reach the Store on Flush, on WriteBack, or when a miss or a shrink needs the
// frame. So a dirty page may be written at any time: an engine with a
// write-ahead log makes the log durable in WritePage. Package flusher writes
// pages in the background.
//
// A goroutine that holds pins while it calls Get or Create must first Reserve
// as many frames as it will pin at once. Otherwise such goroutines can pin the
// whole cache and wait for each other.
//
// An engine that reads many pages in one call does that read itself, and hands
// them to [Cache.Offer]. [Cache.Peek] finds a copy that a write must update.
//
// # Size
//
// [New] reserves address space for Options.MaxPages, which costs no memory until
// it is used. [Cache.ResizeStep] grows or shrinks the cache a little at a time,
// and package resize paces those steps in the background. Growing keeps every
// page. Shrinking keeps the hottest, and gives the memory back to the kernel; it
// cannot get past a page that is pinned for good.
//
// All methods but Close are safe for concurrent use. Pages live outside the Go
// heap, and neither a hit nor a miss allocates.
package blockcache
