package catalog

import (
	"cmp"
	"context"
	"slices"

	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// Forecast is a copy of the family, on which removals can be tried out. While it
// is in use, no other may be, and Step, Rollback and Publish must not run.
//
// Most of its figures come from two counts that each tree keeps. Removing an
// entry with no heir frees its Added, and any other frees its heir's Dropped. A
// removal puts Dropped out of date next to the gap that it leaves, and the figure
// then takes a walk, whose result is kept.
type Forecast struct {
	catalog *Catalog
	kin     map[store.Slot]*kin
	queue   []store.Slot
}

// kin is an entry in a forecast.
type kin struct {
	entry      *Entry
	base       store.Slot
	dependents dependents
	deleted    bool
	counted    bool
	freedBelow mapping.LBN
	mapping.Sharing
}

// Forecast copies the family as it is now. The caller must let no change run
// meanwhile. The copy can then do without c.mu, for which a cut would have to wait.
func (c *Catalog) Forecast() *Forecast {
	c.mu.Lock()
	f := c.newForecast()
	c.mu.Unlock()
	f.kin = make(map[store.Slot]*kin, len(c.entries))
	for _, e := range c.entries {
		f.at(slotOf(e))
	}
	return f
}

// newForecast returns one that copies each entry when it is first needed. The caller holds c.mu.
func (c *Catalog) newForecast() *Forecast {
	f := &Forecast{catalog: c, kin: map[store.Slot]*kin{}}
	for _, r := range c.doomed {
		if r.entry != nil {
			f.queue = append(f.queue, r.entry.Slot)
		}
	}
	return f
}

// at returns nil for NoSlot, and for an entry that has been removed.
func (f *Forecast) at(slot store.Slot) *kin {
	k, copied := f.kin[slot]
	if !copied && slot != store.NoSlot {
		e := f.catalog.entries[slot]
		k = &kin{e, slotOf(e.base), e.dependents, e.Kind == store.Deleted, e.Counted, e.FreedBelow, e.Tree.Root().Sharing}
		f.kin[slot] = k
	}
	return k
}

// remove takes out an entry that has at most one dependent.
func (f *Forecast) remove(k *kin) {
	base, heir := f.at(k.base), f.at(k.dependents.sole())
	if base != nil {
		base.dependents.remove(k.entry.Slot)
	}
	if heir != nil {
		heir.base, heir.Since, heir.counted = k.base, k.Since, false
		if base != nil {
			base.dependents.add(heir.entry.Slot)
		}
	}
	f.kin[k.entry.Slot] = nil
}

// eachQueued removes what is queued already, and calls visit just before each.
func (f *Forecast) eachQueued(visit func(*kin)) {
	for _, slot := range f.queue {
		visit(f.at(slot))
		f.remove(f.at(slot))
	}
	f.queue = nil
}

func (f *Forecast) skipQueue() { f.eachQueued(func(*kin) {}) }

// eachRemoval deletes a set, and removes whatever can then go. It calls visit just
// before each removal. The youngest go first, so that most have no heir to compare with.
func (f *Forecast) eachRemoval(set []*Entry, visit func(*kin)) {
	order := make([]*kin, len(set))
	for i, e := range set {
		order[i] = f.at(e.Slot)
		order[i].deleted = true
	}
	slices.SortStableFunc(order, func(a, b *kin) int { return cmp.Compare(b.Since, a.Since) })
	for _, k := range order {
		for k != nil && f.at(k.entry.Slot) != nil && k.deleted && k.dependents.count <= 1 {
			visit(k)
			f.remove(k)
			k = f.at(k.base)
		}
	}
}

// tally returns a visitor for removals, which adds what each frees to total.
func (f *Forecast) tally(ctx context.Context, total *mapping.Blocks, err *error) func(*kin) {
	return func(k *kin) {
		heir := f.at(k.dependents.sole())
		freed := k.Added.Data
		if heir != nil && *err == nil {
			freed, *err = f.dropped(ctx, k, heir)
			heir.Added.Data += k.Added.Data - freed
		}
		*total += freed
	}
}

// settle brings the forecast to where the queued removals will leave the family.
func (f *Forecast) settle(ctx context.Context) (err error) {
	f.eachQueued(f.tally(ctx, new(mapping.Blocks), &err))
	return err
}

// Delete returns how much data deleting a set would free. It uses the forecast up.
func (f *Forecast) Delete(ctx context.Context, set []*Entry) (freed mapping.Blocks, err error) {
	err = f.settle(ctx)
	f.eachRemoval(set, f.tally(ctx, &freed, &err))
	return freed, err
}

// Unique returns how much data deleting e alone would free.
func (f *Forecast) Unique(ctx context.Context, e *Entry) (mapping.Blocks, error) {
	if err := f.settle(ctx); err != nil {
		return 0, err
	}
	k := f.at(e.Slot)
	base := f.at(k.base)
	switch {
	case k.dependents.count > 1:
		return 0, nil
	case k.dependents.count == 1:
		return f.dropped(ctx, k, f.at(k.dependents.sole()))
	case base == nil || !base.deleted || base.dependents.count != 2:
		return k.Added.Data, nil
	}
	// Its deleted base would be left with one dependent, and go too.
	others := base.dependents
	others.remove(e.Slot)
	more, err := f.dropped(ctx, base, f.at(others.sole()))
	return k.Added.Data + more, err
}

// dropped returns how much of the data that k added one of its dependents lacks.
func (f *Forecast) dropped(ctx context.Context, k, dependent *kin) (mapping.Blocks, error) {
	if dependent.counted && dependent.Before == k.Since {
		return dependent.Dropped, nil
	}
	x := exclusive{tree: k.entry.Tree, since: k.Since, from: k.freedBelow, others: holderOf(dependent.entry)}
	keep := f.catalog.beginRecount(k.entry, dependent.entry, k.Since)
	n, err := x.count(ctx)
	if err == nil && x.fault == nil {
		keep(n)
	}
	return n, err
}

// beginRecount returns a function that keeps the result of a walk as the
// dependent's Dropped. It does so only if the two really stand as the walk took
// them to, and the dependent has dropped nothing meanwhile.
func (c *Catalog) beginRecount(base, dependent *Entry, since mapping.Generation) (keep func(mapping.Blocks)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if dependent.base != base || base.FreedBelow > 0 || base.Tree.Root().Since != since {
		return func(mapping.Blocks) {}
	}
	dependent.Counted = false
	dependent.Tree.Update(func(r *mapping.Root) { r.Before, r.Dropped = since, 0 })
	c.touch(dependent)
	return func(n mapping.Blocks) {
		c.mu.Lock()
		defer c.mu.Unlock()
		dependent.Tree.Update(func(r *mapping.Root) {
			if dependent.base == base && r.Dropped == 0 {
				r.Dropped, dependent.Counted = n, true
				c.touch(dependent)
			}
		})
	}
}

// Held returns how much data only deleted entries hold, among those that stay.
func (f *Forecast) Held(ctx context.Context) (held mapping.Blocks, err error) {
	if err := f.settle(ctx); err != nil {
		return 0, err
	}
	holders, keepsAll := map[*kin]*holder{}, map[*kin]bool{}
	holderFor := func(k *kin) *holder {
		if holders[k] == nil {
			holders[k] = &holder{tree: k.entry.Tree}
		}
		return holders[k]
	}
	for _, deleted := range []bool{false, true} { // so that a search ends soon
		for _, k := range f.kin {
			if k == nil || k.deleted != deleted || f.at(k.base) == nil || !f.at(k.base).deleted {
				continue
			}
			base := f.at(k.base)
			holderFor(base).heirs = append(holderFor(base).heirs, holderFor(k))
			keepsAll[base] = keepsAll[base] || !deleted && k.counted && k.Before == base.Since && k.Dropped == 0
		}
	}
	for k, h := range holders {
		if !k.deleted || k.Added.Data == 0 || keepsAll[k] {
			continue
		}
		x := exclusive{tree: h.tree, since: k.Since, others: h.heirs}
		n, err := x.count(ctx)
		if err != nil {
			return 0, err
		}
		held += n
	}
	return held, nil
}
