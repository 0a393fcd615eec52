package mapping

// A step that changes the tree calls prepare, then create for any new page.
// Only those can fail, and they change nothing. It then calls own, and edits.

// prepare checks that the path from the root down to level can change now.
func (o *op) prepare(level int) error {
	for l := level; l < int(o.head.Height); l++ {
		if err := o.written(&o.path[l]); err != nil {
			return err
		}
	}
	return o.store.Admit()
}

// written checks that the checkpoint under way, if any, has got what it needs
// of a page that is about to move or vanish.
func (o *op) written(s *step) error {
	if s.gen != o.store.Generation() && s.page.Dirty() {
		o.unwritten = s.page
		return errUnwritten
	}
	return nil
}

// own brings the path from the root down to level into the present generation.
func (o *op) own(level int) {
	for l := int(o.head.Height) - 1; l >= level; l-- {
		o.move(&o.path[l])
	}
}

// move gives a checkpoint's page a new block. Its parent has moved already.
func (o *op) move(s *step) {
	gen := o.store.Generation()
	if s.gen == gen {
		return
	}
	o.store.RetirePage(s.pbn)
	s.pbn, s.gen = o.store.NewPage(), gen
	s.page.Rekey(s.key())
	s.page.Lock()
	s.node.setGeneration(gen)
	s.page.Unlock()

	if s.level+1 == int(o.head.Height) {
		o.setRoot(s.ref)
		return
	}
	parent := &o.path[s.level+1]
	parent.page.Lock()
	parent.node.setChild(s.slot, s.ref)
	parent.page.Unlock()
}

// create returns an empty page that nothing points to yet.
func (o *op) create(level int) (step, error) {
	r := ref{pbn: o.store.NewPage(), gen: o.store.Generation(), level: level, hi: MaxLBN}
	o.vacate()
	page, err := o.cache.Create(r.key())
	if err != nil {
		o.store.RetirePage(r.pbn)
		return step{}, err
	}
	o.keep(page)
	o.head.Pages++
	o.head.LastPageID++
	s := step{ref: r, page: page, node: page.Bytes()}
	page.Lock()
	s.node.init(level, r.gen, o.head.LastPageID)
	page.Unlock()
	return s, nil
}

// drop frees a page that nothing points to any more.
func (o *op) drop(s *step) {
	s.page.Discard()
	o.store.RetirePage(s.pbn)
	o.head.Pages--
}
