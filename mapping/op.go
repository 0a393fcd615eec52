package mapping

import (
	"errors"

	"github.com/thinbd/thinbd/blockcache"
)

// changeFrames is how many pages a change pins beside its path: a sibling and
// its copy, or the new half of a split and a new root.
const changeFrames = 2

// The reasons for which an attempt gives up the tree's lock and waits. It may
// also meet ErrNoRoom.
var (
	errMissing    = errors.New("a page must be read")
	errUnwritten  = errors.New("a checkpoint's page must be written before it moves")
	errUnreserved = errors.New("frames must be reserved")
)

// op is one operation on the tree. Its pins last from one attempt to the next,
// so that a page it waited for cannot be evicted before it is used.
type op struct {
	*Tree
	write    bool // it may change the tree
	reserved int
	pins     [maxHeight + changeFrames]pin
	pinned   int
	path     [maxHeight]step // by level

	siblingsTried int // by the leaf that is being settled

	change   Change // the last that the store was asked to admit
	admitted bool   // and is yet to be told the end of

	missing   ref             // with errMissing
	unwritten blockcache.Page // with errUnwritten
	// A read that failed may have been of a block that was freed and reused
	// while the lock was not held. It counts if the tree still leads there.
	unreadable ref
	readErr    error
}

type pin struct {
	page blockcache.Page
	used bool // by the present attempt
}

// step is a pinned page.
type step struct {
	ref
	page blockcache.Page
	node node
	slot int // its record in its parent
}

// run calls attempt under the tree's lock until it needs no more waiting.
func (o *op) run(attempt func() error) error {
	for {
		o.lock()
		err := errUnreserved
		if o.reserved >= o.frames() {
			err = attempt()
		}
		o.unlock()

		switch {
		case err == nil:
			return nil
		case errors.Is(err, errMissing):
			o.read()
			err = nil
		case errors.Is(err, errUnwritten):
			err = o.unwritten.WriteBack()
		case errors.Is(err, errUnreserved):
			err = o.reserve()
		case errors.Is(err, ErrNoRoom) && o.forest.makeRoom != nil:
			o.finish()
			err = o.forest.makeRoom(o.change)
		}
		if err != nil {
			return err
		}
	}
}

func (o *op) lock() {
	if !o.write {
		o.mu.RLock()
		return
	}
	o.forest.gate.RLock()
	o.mu.Lock()
}

func (o *op) unlock() {
	if !o.write {
		o.mu.RUnlock()
		return
	}
	o.end()
	o.mu.Unlock()
	o.forest.gate.RUnlock()
}

func (o *op) frames() int {
	n := max(int(o.height.Load()), 1)
	if o.write {
		n += changeFrames
	}
	return n
}

// reserve sets aside every frame that the operation may pin. It holds none
// meanwhile, so operations cannot deadlock over a small cache.
func (o *op) reserve() error {
	o.finish()
	n := o.frames()
	if err := o.forest.cache.Reserve(n); err != nil {
		return err
	}
	o.reserved = n
	return nil
}

// finish gives up the pins and the reservation.
func (o *op) finish() {
	for _, p := range o.pins[:o.pinned] {
		p.page.Release()
	}
	if o.reserved > 0 {
		o.forest.cache.Unreserve(o.reserved)
	}
	o.pinned, o.reserved = 0, 0
}

// vacate makes sure that one more page can be pinned within the reservation.
func (o *op) vacate() {
	if o.pinned < o.reserved {
		return
	}
	for i, p := range o.pins[:o.pinned] {
		if !p.used {
			p.page.Release()
			o.pinned--
			o.pins[i] = o.pins[o.pinned]
			return
		}
	}
}

func (o *op) keep(page blockcache.Page) {
	o.pins[o.pinned] = pin{page, true}
	o.pinned++
}

// disuse lets vacate release a page.
func (o *op) disuse(page blockcache.Page) {
	for i := range o.pins[:o.pinned] {
		if o.pins[i].page == page {
			o.pins[i].used = false
		}
	}
}

// read loads the missing page, with no lock held.
func (o *op) read() {
	page, err := o.forest.cache.Get(o.missing.key(), o.missing.class())
	if err != nil {
		o.unreadable, o.readErr = o.missing, err
		return
	}
	o.keep(page)
	if o.forest.onLeaf != nil {
		o.reportRead(o.missing, page.Bytes())
	}
}

// visit pins the page that r refers to, if that needs no I/O.
func (o *op) visit(r ref, slot int) (step, error) {
	page, ok := o.held(r.key())
	if !ok {
		o.vacate()
		if page, ok = o.forest.cache.Lookup(r.key(), r.class()); ok {
			o.keep(page)
			o.report(r, page.Bytes(), o.write)
		}
	}
	switch {
	case ok:
		n := node(page.Bytes())
		return step{r, page, n, slot}, r.verify(n)
	case o.readErr != nil && o.unreadable.pbn == r.pbn && o.unreadable.gen == r.gen:
		return step{}, r.failed(o.readErr)
	}
	o.missing = r
	return step{}, errMissing
}

func (o *op) held(key blockcache.Key) (blockcache.Page, bool) {
	for i := range o.pins[:o.pinned] {
		if k, ok := o.pins[i].page.Key(); ok && k == key {
			o.pins[i].used = true
			return o.pins[i].page, true
		}
	}
	return blockcache.Page{}, false
}

// descend begins an attempt: it fills the path to the leaf that covers lbn.
// The tree is not empty.
func (o *op) descend(lbn LBN) error {
	r, slot, err := o.descendAbove(0, lbn)
	if err == nil {
		o.path[0], err = o.visit(r, slot)
	}
	return err
}

// descendAbove is descend that stops short of level. It returns the page there,
// and its record in its parent.
func (o *op) descendAbove(level int, lbn LBN) (r ref, slot int, err error) {
	for i := range o.pins[:o.pinned] {
		o.pins[i].used = false
	}
	for r = o.root(); r.level > level; {
		s := &o.path[r.level]
		if *s, err = o.visit(r, slot); err != nil {
			return r, slot, err
		}
		slot = s.node.floor(lbn)
		r = s.node.child(r, slot)
	}
	return r, slot, nil
}
