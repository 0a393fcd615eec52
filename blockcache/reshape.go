package blockcache

// extend lengthens the queues to hold that many entries, the new ones free.
// Small's go in at its hand, so they fill before any page has to leave.
func (p *policy) extend(entries int) {
	p.gate.shut()
	defer p.gate.open()
	id := p.size.Load()
	added := uint32(smallSize(entries)) - p.small.size.Load()
	first := p.small.widen(added)
	for i := range added {
		id++
		p.entries.At(id).state.Store(inSmall)
		p.small.put(first+i, id)
	}
	firstInMain := id + 1
	for slot := p.main.size.Load(); slot < uint32(mainSize(entries)); slot++ {
		id++
		p.entries.At(id).state.Store(0)
		p.putInMain(slot, id)
	}
	p.setSize(entries)
	p.mainFree.extend(firstInMain, id)
}

// truncate takes the entries past the given number, which the caller has
// claimed, out of the queues. Those may have been in either queue in any
// proportion, so others then change queue to restore it. No page is evicted.
func (p *policy) truncate(entries int) {
	p.gate.shut()
	defer p.gate.open()
	last := entryID(entries)
	inMain := p.main.size.Load()
	for id := p.size.Load(); id > last; id-- {
		if e := p.entries.At(id); !e.is(inSmall) {
			inMain--
			p.putInMain(e.slot, p.main.at(inMain))
		}
	}
	p.mainFree.truncate(last)

	want := uint32(mainSize(entries))
	for inMain < want {
		slot := p.small.advance()
		if id := p.small.at(slot); id <= last {
			p.small.put(slot, none)
			p.putInMain(inMain, id)
			p.reassignToMain(id)
			inMain++
		}
	}
	p.small.compact(last)
	for slot := p.small.widen(inMain - want); inMain > want; slot++ {
		inMain--
		id := p.main.at(inMain)
		p.small.put(slot, id)
		p.reassignToSmall(id)
	}
	p.setSize(entries)
}

func (p *policy) reassignToMain(id entryID) {
	e := p.entries.At(id)
	if rankOf(e.state.And(^inSmall)) == referenced {
		e.state.Or(ref)
	}
	p.mainFree.add(id)
}

// reassignToSmall makes an entry of Main one of the oldest in Small, from where
// it goes back if it has been of use.
func (p *policy) reassignToSmall(id entryID) {
	e := p.entries.At(id)
	if e.state.Or(inSmall)&used != 0 {
		e.state.Or(ref)
	}
	p.mainFree.remove(id, inSmall)
	e.enteredSmall().Store(p.insertions.Load() - p.window.Load())
}

func (p *policy) setSize(entries int) {
	p.main.set(p.main.position(), uint32(mainSize(entries)))
	p.ghost.resize(uint32(ghostSize(entries)))
	p.window.Store(uint32((smallSize(entries)*p.windowPercent + 99) / 100))
	p.size.Store(uint32(entries))
}
