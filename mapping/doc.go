// Package mapping is the extent maps of a volume: copy-on-write B+ trees from
// LBN to PBN, whose every page is reached through a [blockcache.Cache]. It does
// no I/O of its own: [Pages] keeps the pages, and a [Store] gives the trees
// blocks for them and logs their changes. The trees that share those make up a
// [Forest].
//
// A page belongs to a generation. Pages of the present one are changed in
// place. Any other belongs to a checkpoint, so its first change moves it to a
// new block, and its ancestors with it. The cache may therefore write any
// dirty page at any time.
//
// A tree can start from the root of another, its base, which then never
// changes. [Sharing] tells by their age which pages and extents the two have in
// common. A tree copies such a page before it changes it, and frees neither.
//
// One lock guards each tree, and is held only for work in memory. An operation
// that needs a page read, a page written or room in the store lets go of the
// lock, waits, and starts again from the root with its pages still pinned.
// Each copy, split, merge or edit is a step of its own that leaves a valid tree.
package mapping
