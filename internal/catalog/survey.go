package catalog

import (
	"context"
	"fmt"
	"slices"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/internal/store"
	"github.com/thinbd/thinbd/mapping"
)

// inheritedFlaws is how many of the flaws in what it shares are told for an
// entry. It is more than a report lists.
const inheritedFlaws = 2000

// Flaw is something wrong with a part of a disk, or with all of it if End is 0.
type Flaw struct {
	Start, End mapping.LBN
	Detail     string
}

// Surveyor is told what a survey finds.
type Surveyor struct {
	// Use receives each run of blocks once, and says what is wrong with it, or returns "".
	Use func(run store.Run, isPage bool) string
	// Flaw receives each flaw, once for every entry that it affects.
	Flaw func(*Entry, Flaw)
}

// Survey is the outcome of a walk over all trees.
type Survey struct {
	// Complete says that every page could be read, so Use has had every block in use.
	Complete bool
	Stats    map[*Entry]mapping.Stats // as counted, for the disks

	Surveyor
	ctx   context.Context //nolint:containedctx // it lasts for one call
	added map[*Entry]mapping.Amount
	known map[mapping.PBN]subtree // the pages that another entry may have too
}

// subtree sums up a page and all that lies below it.
type subtree struct {
	mapping.Stats
	flaws  []Flaw    // in the page itself
	flawed []subtree // the children that have any, or lead to any
}

func (t *subtree) sound() bool { return len(t.flaws)+len(t.flawed) == 0 }

func (t *subtree) include(other subtree) {
	t.Extents, t.Mapped, t.Pages = t.Extents+other.Extents, t.Mapped+other.Mapped, t.Pages+other.Pages
	if !other.sound() {
		t.flawed = append(t.flawed, other)
	}
}

// Survey verifies every tree, what each shares with its base, and their counts.
// It visits a shared page once. Nothing else may be using the catalog or its trees.
func (c *Catalog) Survey(ctx context.Context, surveyor Surveyor) (*Survey, error) {
	s := &Survey{
		Complete: true, Stats: map[*Entry]mapping.Stats{}, Surveyor: surveyor, ctx: ctx,
		added: map[*Entry]mapping.Amount{}, known: map[mapping.PBN]subtree{},
	}
	order := c.basesFirst()
	for _, e := range order {
		account := e
		if heir := c.at(e.dependents.sole()); heir != nil && e.FreedBelow > 0 {
			account = heir
		}
		if err := (&treeSurvey{Survey: s, entry: e, account: account, root: e.Tree.Root()}).run(); err != nil {
			return nil, err
		}
	}
	if !s.Complete {
		return s, nil
	}
	for _, e := range order {
		if got, want := s.added[e], e.Tree.Root().Added; got != want && !c.leaky {
			s.Flaw(e, Flaw{Detail: fmt.Sprintf("its own data and pages take %d and %d blocks, but the catalog counts %d and %d", got.Data, got.Pages, want.Data, want.Pages)})
		}
		if err := s.verifyDropped(e); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// basesFirst returns all entries, each after its base.
func (c *Catalog) basesFirst() (order []*Entry) {
	placed := make([]bool, len(c.entries))
	for _, e := range c.entries {
		start := len(order)
		for ; e != nil && !placed[e.Slot]; e = e.base {
			order, placed[e.Slot] = append(order, e), true
		}
		slices.Reverse(order[start:])
	}
	return order
}

// verifyDropped checks a count that a forecast could rely on.
func (s *Survey) verifyDropped(e *Entry) error {
	root := e.Tree.Root()
	if e.base == nil || e.FreedBelow > 0 || e.base.dependents.count > 2 || !e.Counted || root.Before != e.base.Tree.Root().Since {
		return nil
	}
	x := exclusive{tree: e.base.Tree, since: root.Before, others: holderOf(e)}
	n, err := x.count(s.ctx)
	if err == nil && x.fault == nil && n != root.Dropped {
		s.Flaw(e, Flaw{Detail: fmt.Sprintf("it lacks %d blocks that its origin added, but the catalog counts %d", n, root.Dropped)})
	}
	return err
}

// treeSurvey is the part of a survey that walks one tree.
type treeSurvey struct {
	*Survey
	entry     *Entry
	account   *Entry // which counts its own blocks as added
	root      mapping.Root
	path      []subtree // the whole tree, and then each page that has been entered
	inherited int
}

func (t *treeSurvey) run() error {
	t.path = make([]subtree, 1)
	err := t.entry.Tree.Walk(mapping.Visitor{Enter: t.enter, Leave: t.leave, Extent: t.extent, Fault: t.fault})
	got, want := t.path[0].Stats, t.root.Stats
	if got != want && t.path[0].sound() && t.entry.FreedBelow == 0 && err == nil {
		t.Flaw(t.entry, Flaw{Detail: fmt.Sprintf("the map has %d extents, %d bytes and %d pages, but the catalog counts %d, %d and %d",
			got.Extents, got.Mapped.Bytes(), got.Pages, want.Extents, want.Mapped.Bytes(), want.Pages)})
	}
	if t.entry.Kind == store.Disk {
		t.Stats[t.entry] = got
	}
	return err
}

func (t *treeSurvey) top() *subtree { return &t.path[len(t.path)-1] }

func (t *treeSurvey) flaw(start, end mapping.LBN, detail string) {
	f := Flaw{start, end, detail}
	t.Flaw(t.entry, f)
	t.top().flaws = append(t.top().flaws, f)
}

// inherit tells the flaws that were found in another entry's survey.
func (t *treeSurvey) inherit(shared subtree) {
	for _, f := range shared.flaws {
		t.Flaw(t.entry, f)
		t.inherited++
	}
	for i := 0; i < len(shared.flawed) && t.inherited < inheritedFlaws; i++ {
		t.inherit(shared.flawed[i])
	}
}

func (t *treeSurvey) fault(err *mapping.PageError) {
	t.Complete = false
	t.flaw(err.Start, err.End, err.Error())
}

// holder returns the tree that must have whatever this one shares at lbn. It is
// nil only if the catalog has lost it.
func (t *treeSurvey) holder(lbn mapping.LBN) *Entry {
	base := t.entry.base
	if base != nil && lbn < base.FreedBelow {
		return base.base
	}
	return base
}

func (t *treeSurvey) enter(p mapping.Page) error {
	if p.End <= t.entry.FreedBelow {
		return mapping.SkipPage
	}
	if !t.root.Shares(p.Generation, p.End-1) {
		t.path = append(t.path, subtree{Stats: mapping.Stats{Pages: 1}})
		t.use("a map page", mapping.Extent{PBN: p.PBN, Len: 1}, p.Start, p.End, mapping.Amount{Pages: 1})
		return t.ctx.Err()
	}
	if base := t.holder(p.End - 1); base != nil {
		// A page that cannot be read is a flaw of the base, and is told there.
		if holds, err := base.Tree.Holds(p); !holds && err == nil {
			t.flaw(p.Start, p.End, fmt.Sprintf("the map page at block %d counts as shared, but its origin lacks it", p.PBN))
		}
	}
	seen, ok := t.known[p.PBN]
	if !ok { // damage has kept the survey of the base from it
		t.path = append(t.path, subtree{Stats: mapping.Stats{Pages: 1}})
		return t.ctx.Err()
	}
	t.inherit(seen)
	t.top().include(seen)
	return mapping.SkipPage
}

func (t *treeSurvey) leave(p mapping.Page) {
	done := *t.top()
	t.path = t.path[:len(t.path)-1]
	t.top().include(done)
	if t.entry.dependents.count > 0 || t.root.Shares(p.Generation, p.End-1) {
		t.known[p.PBN] = done
	}
}

func (t *treeSurvey) extent(m mapping.Mapping) error {
	if m.Extent = from(m.Extent, t.entry.FreedBelow); m.Len == 0 {
		return nil
	}
	t.top().include(subtree{Stats: mapping.Stats{Extents: 1, Mapped: m.Len}})
	if m.End().Offset()-backing.BlockSize >= t.entry.Size {
		t.flaw(m.LBN, m.End(), fmt.Sprintf("data at block %d is mapped past the end of the disk", m.PBN))
	}
	if below := t.root.Below; m.LBN < below && below < m.End() {
		n := mapping.Blocks(below - m.LBN)
		t.data(mapping.Extent{LBN: m.LBN, PBN: m.PBN, Len: n}, m.Birth)
		m.Extent = m.After(n)
	}
	t.data(m.Extent, m.Birth)
	return nil
}

// data checks an extent that is either all shared or all the tree's own.
func (t *treeSurvey) data(e mapping.Extent, birth mapping.Generation) {
	if !t.root.Shares(birth, e.LBN) {
		t.use("data", e, e.LBN, e.End(), mapping.Amount{Data: e.Len})
		return
	}
	for base := t.holder(e.LBN); base != nil && e.Len > 0; {
		m, err := base.Tree.Lookup(e.LBN, e.Len)
		if err != nil {
			return // as in enter
		}
		if m.PBN != e.PBN || m.Birth != birth {
			t.flaw(m.LBN, m.End(), fmt.Sprintf("data at block %d counts as shared, but its origin lacks it", e.PBN))
		}
		e = e.After(m.Len)
	}
}

// use reports blocks of the tree's own, which hold or map the disk from start to end.
func (t *treeSurvey) use(what string, run mapping.Extent, start, end mapping.LBN, amount mapping.Amount) {
	sum := t.added[t.account]
	t.added[t.account] = mapping.Amount{Data: sum.Data + amount.Data, Pages: sum.Pages + amount.Pages}
	if why := t.Use(store.RunOf(run), amount.Pages > 0); why != "" {
		t.flaw(start, end, fmt.Sprintf("%s at block %d %s", what, run.PBN, why))
	}
}

// Leaky reports whether a removal has left blocks behind that nothing owns.
func (c *Catalog) Leaky() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.leaky
}

// Mend ends Leaky, and corrects each tree's count of its own blocks. The survey found no flaw.
func (c *Catalog) Mend(s *Survey) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.leaky = false
	for _, e := range c.entries {
		if e != nil && e.Tree.Root().Added != s.added[e] {
			e.Tree.Update(func(r *mapping.Root) { r.Added = s.added[e] })
			c.touch(e)
		}
	}
}
