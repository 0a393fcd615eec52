package main

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/thinbd/thinbd/internal/daemon/control"
)

// family makes a list from entries of the form NAME or NAME<ORIGIN.
func family(entries ...string) (list []control.Disk) {
	for _, entry := range entries {
		d := control.Disk{Kind: control.KindDisk}
		if d.Name, d.Origin, _ = strings.Cut(entry, "<"); strings.Contains(d.Name, "@") {
			d.Kind = control.KindSnapshot
		}
		list = append(list, d)
	}
	return list
}

func TestListShowsTheFamily(t *testing.T) {
	l := listing{
		disks: family("a<a@1", "a@1<base@1", "b<base@1", "base<base@2", "base@1", "base@2<base@1", "c<a@1", "other"),
		info:  control.Info{Disks: 5, Snapshots: 3, DataBytes: 3 << 30, Deleting: 1},
		held:  control.Held{HeldBytes: 1 << 20},
	}
	base := &l.disks[3]
	base.SizeBytes, base.MappedBytes, base.UniqueBytes, base.Clients = 1<<40, 2<<30, 4096, 2
	base.Created = time.Date(2026, 1, 2, 3, 4, 5, 0, time.Local)
	const want = `NAME                SIZE     MAPPED     UNIQUE  CLIENTS  CREATED           ORIGIN
base               1 TiB      2 GiB      4 KiB        2  2026-01-02 03:04  base@2
├─ base@1            0 B        0 B        0 B        0  -                 -
│  ├─ a              0 B        0 B        0 B        0  -                 a@1
│  │  └─ a@1         0 B        0 B        0 B        0  -                 base@1
│  │     └─ c        0 B        0 B        0 B        0  -                 a@1
│  └─ b              0 B        0 B        0 B        0  -                 base@1
└─ base@2            0 B        0 B        0 B        0  -                 base@1
other                0 B        0 B        0 B        0  -                 -

5 disks and 3 snapshots, with 3 GiB of data in all.
1 MiB of that is held for deleted origins, and comes back once each has at most one dependent left.
The space of something that was deleted or rolled back is not all free yet.
`
	var out strings.Builder
	if must(t, l.print(&out, true)); out.String() != want {
		t.Errorf("got:\n%s", &out)
	}
}

func TestEveryShapeOfFamilyStaysNarrowAndWhole(t *testing.T) {
	chain, clones := []string{"a", "a@0"}, []string{"0", "0@s"}
	for i := range 100_000 {
		chain = append(chain, fmt.Sprintf("a@%d<a@%d", i+1, i))
		clones = append(clones, fmt.Sprintf("%d<%[1]d@s", i+1), fmt.Sprintf("%d@s<%d@s", i+1, i))
	}
	for name, entries := range map[string][]string{
		"a chain of snapshots": chain, "clones of clones": clones, "a circle": {"a", "a@1<b@1", "b", "b@1<a@1"}, "no disk": {"a@1"},
	} {
		rows, seen := familyTree(family(entries...), false), make(map[string]bool)
		for _, r := range rows {
			if seen[r.disk.Name] = true; len([]rune(r.branch)) > 3*(maxTreeDepth+1) {
				t.Fatalf("%s: %s%s", name, r.branch, r.disk.Name)
			}
		}
		if len(rows) != len(entries) || len(seen) != len(entries) {
			t.Errorf("%s: %d rows show %d of %d names", name, len(rows), len(seen), len(entries))
		}
	}

	var shown []string
	for _, r := range familyTree(family(append(chain, "c<a@50")...), true) {
		if r.disk == nil {
			shown = append(shown, fmt.Sprint("+", r.folded))
		} else {
			shown = append(shown, strings.TrimPrefix(r.disk.Name, "a@"))
		}
	}
	const want = "a 0 1 2 3 4 +40 45 46 47 48 49 50 c 51 52 53 54 55 +99940 99996 99997 99998 99999 100000"
	if got := strings.Join(shown, " "); got != want {
		t.Errorf("folded: %s", got)
	}
}

func TestFreeingShowsOnlyThisDelete(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			out   strings.Builder
			freed atomic.Int64
		)
		stop := showFreeing(t.Context(), &out, func(context.Context) (int64, error) { return freed.Add(1 << 20), nil })
		time.Sleep(5 * progressPoll / 2)
		stop()
		if want := eraseLine + "Freeing: 1 MiB so far" + eraseLine + "Freeing: 2 MiB so far" + eraseLine; out.String() != want {
			t.Errorf("got %q", &out)
		}
	})
}
