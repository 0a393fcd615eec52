package mapping

import (
	"errors"
	"sync"

	"github.com/thinbd/thinbd/blockcache"
)

// changeFrames is how many pages a change pins beside its path: a sibling, or
// the new half of a split and a new root.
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

// run calls attempt under lock until it needs no more waiting.
func (o *op) run(lock sync.Locker, attempt func() error) error {
	for {
		lock.Lock()
		err := errUnreserved
		if o.reserved >= o.frames() {
			err = attempt()
		}
		lock.Unlock()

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
		case errors.Is(err, ErrNoRoom) && o.makeRoom != nil:
			o.finish()
			err = o.makeRoom()
		}
		if err != nil {
			return err
		}
	}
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
	if err := o.cache.Reserve(n); err != nil {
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
		o.cache.Unreserve(o.reserved)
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

// read loads the missing page, with no lock held.
func (o *op) read() {
	page, err := o.cache.Get(o.missing.key(), o.missing.class())
	if err != nil {
		o.unreadable, o.readErr = o.missing, err
		return
	}
	o.keep(page)
	if o.onLeaf != nil {
		// The block may have been reused for a page that a change is filling in.
		o.mu.RLock()
		defer o.mu.RUnlock()
		o.report(o.missing, page.Bytes(), o.write)
	}
}

// visit pins the page that r refers to, if that needs no I/O.
func (o *op) visit(r ref, slot int) (step, error) {
	page, ok := o.held(r.key())
	if !ok {
		o.vacate()
		if page, ok = o.cache.Lookup(r.key(), r.class()); ok {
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
	for i := range o.pins[:o.pinned] {
		o.pins[i].used = false
	}
	r, slot := o.root(), 0
	for {
		s, err := o.visit(r, slot)
		if err != nil {
			return err
		}
		if o.path[r.level] = s; r.level == 0 {
			return nil
		}
		slot = s.node.floor(lbn)
		r = s.node.child(r, slot)
	}
}
