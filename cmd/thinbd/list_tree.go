package main

import (
	"strings"

	"github.com/thinbd/thinbd/internal/daemon/control"
)

const (
	// maxTreeDepth is how far the tree is indented. A clone that would lie deeper
	// starts a new tree, and its origin says where it belongs.
	maxTreeDepth = 8

	// runEnds is how many snapshots are shown at each end of a folded run.
	runEnds = 5
)

// treeRow is one line of the family tree.
type treeRow struct {
	branch string        // the lines that lead to it
	disk   *control.Disk // nil if the row stands for snapshots that are left out
	folded int           // how many of those
}

// member is a disk with its snapshots, or a snapshot with its clones. The
// snapshots of a disk are siblings, so a long chain of them is not a deep tree.
type member struct {
	*control.Disk
	children []*member
	nested   bool // it is among another's children
	drawn    bool
}

// familyTree lays out a list in which each disk is followed by its snapshots.
// With fold, it leaves out the middle of each long run of plain snapshots.
func familyTree(list []control.Disk, fold bool) []treeRow {
	t := tree{fold: fold, rows: make([]treeRow, 0, len(list))}
	disks := relate(list)
	for _, d := range disks {
		if !d.nested {
			t.drawFamily(d)
		}
	}
	for _, d := range disks {
		t.drawFamily(d) // even if origins should form a circle, nothing goes unlisted
	}
	return t.rows
}

// relate returns the disks, each among the children of the snapshot that it was
// cloned from, if that still exists.
func relate(list []control.Disk) (disks []*member) {
	snapshots := make(map[string]*member, len(list))
	for i := range list {
		m := &member{Disk: &list[i]}
		if m.Kind != control.KindSnapshot || len(disks) == 0 {
			disks = append(disks, m)
			continue
		}
		owner := disks[len(disks)-1]
		owner.children, snapshots[m.Name] = append(owner.children, m), m
	}
	for _, d := range disks {
		// Once a clone has snapshots, its own origin is one of those.
		oldest := d
		if len(d.children) > 0 {
			oldest = d.children[0]
		}
		if source := snapshots[oldest.Origin]; source != nil && !strings.HasPrefix(source.Name, d.Name+"@") {
			source.children, d.nested = append(source.children, d), true
		}
	}
	return disks
}

type tree struct {
	fold    bool
	rows    []treeRow
	tooDeep []*member // disks that wait to start a tree of their own
}

func (t *tree) drawFamily(root *member) {
	for t.tooDeep = append(t.tooDeep, root); len(t.tooDeep) > 0; t.tooDeep = t.tooDeep[1:] {
		t.draw(t.tooDeep[0], "", "", 0)
	}
}

// draw adds m after branch, and its descendants after indent.
func (t *tree) draw(m *member, branch, indent string, depth int) {
	if m.drawn {
		return
	}
	m.drawn = true
	t.rows = append(t.rows, treeRow{branch: branch, disk: m.Disk})
	if m.Kind == control.KindSnapshot && depth >= maxTreeDepth {
		t.tooDeep = append(t.tooDeep, m.children...)
		return
	}
	inner, below := indent+"├─ ", indent+"│  "
	for rest := m.children; len(rest) > 0; {
		run := max(plainRun(rest), 1)
		for i := 0; i < run; i++ {
			switch {
			case t.fold && i == runEnds && run > 4*runEnds:
				t.rows = append(t.rows, treeRow{branch: inner, folded: run - 2*runEnds})
				i = run - runEnds - 1
			case i < len(rest)-1:
				t.draw(rest[i], inner, below, depth+1)
			default:
				t.draw(rest[i], indent+"└─ ", indent+"   ", depth+1)
			}
		}
		rest = rest[run:]
	}
}

// plainRun counts the leading snapshots that have neither a clone nor a client.
func plainRun(members []*member) int {
	for i, m := range members {
		if m.Kind != control.KindSnapshot || len(m.children) > 0 || m.Clients > 0 {
			return i
		}
	}
	return len(members)
}
