package mapping

// A step that changes the tree calls begin, then create for any new page. Only
// those can fail, and they leave the tree's content as it was. It then edits.

// begin has the store admit a step, and makes the path from the root down to
// level ready to change in place. An optional step is as in [Change].
func (o *op) begin(level int, optional bool) error {
	for l := level; l < o.head.Height; l++ {
		if err := o.written(&o.path[l]); err != nil {
			return err
		}
	}
	o.end()
	o.change = Change{Pages: o.head.Height + changeFrames, Optional: optional}
	if err := o.forest.store.Admit(o.change); err != nil {
		return err
	}
	o.admitted = true
	o.forest.noteChange(o.Tree)
	for l := o.head.Height - 1; l >= level; l-- {
		if err := o.own(&o.path[l]); err != nil {
			return err
		}
	}
	return nil
}

// end tells the store that the admitted step, if any, is over.
func (o *op) end() {
	if o.admitted {
		o.admitted = false
		o.forest.store.Done(o.change)
	}
}

// written checks that the checkpoint under way, if any, has got what it needs
// of a page that is about to move or vanish. A shared page does neither.
func (o *op) written(s *step) error {
	if s.gen != o.forest.store.Generation() && !o.shares(s.ref) && s.page.Dirty() {
		o.unwritten = s.page
		return errUnwritten
	}
	return nil
}

// own brings a page into the present generation. Its parent is there already.
func (o *op) own(s *step) error {
	switch {
	case s.gen == o.forest.store.Generation():
		return nil
	case !o.shares(s.ref):
		o.move(s)
	default:
		if err := o.copy(s); err != nil {
			return err
		}
	}
	if s.level+1 == o.head.Height {
		o.setRoot(s.ref)
		return nil
	}
	parent := &o.path[s.level+1]
	parent.page.Lock()
	parent.node.setChild(s.slot, s.ref)
	parent.page.Unlock()
	return nil
}

// move gives a page that only a checkpoint has a new block, in the same frame.
func (o *op) move(s *step) {
	store := o.forest.store
	store.RetirePage(s.pbn)
	s.pbn, s.gen = store.NewPage(), store.Generation()
	s.page.Rekey(s.key())
	s.page.Lock()
	s.node.setGeneration(s.gen)
	s.page.Unlock()
}

// copy replaces a shared page by a new one, since other trees are reading its frame.
func (o *op) copy(s *step) error {
	fresh, err := o.create(s.level)
	if err != nil {
		return err
	}
	fresh.page.Lock()
	fresh.node.copyFrom(s.node)
	fresh.page.Unlock()
	o.drop(s)
	s.pbn, s.gen, s.page, s.node = fresh.pbn, fresh.gen, fresh.page, fresh.node
	return nil
}

// create returns an empty page that nothing points to yet.
func (o *op) create(level int) (step, error) {
	f := o.forest
	r := ref{pbn: f.store.NewPage(), gen: f.store.Generation(), level: level, hi: MaxLBN}
	o.vacate()
	page, err := f.cache.Create(r.key())
	if err != nil {
		f.store.RetirePage(r.pbn)
		return step{}, err
	}
	o.keep(page)
	o.head.Pages++
	o.addPages(1)
	s := step{ref: r, page: page, node: page.Bytes()}
	page.Lock()
	f.mu.Lock()
	f.lastPageID++
	s.node.init(level, r.gen, f.lastPageID)
	f.mu.Unlock()
	page.Unlock()
	return s, nil
}

// drop lets go of a page that the tree no longer points to, and frees it unless it is shared.
func (o *op) drop(s *step) {
	o.head.Pages--
	o.disuse(s.page)
	if !o.shares(s.ref) {
		s.page.Discard()
		o.forest.store.RetirePage(s.pbn)
		o.addPages(-1)
	}
}
