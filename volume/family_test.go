package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/thinbd/thinbd/internal/store"
)

// mostMembers keeps a family small enough to verify after every cut.
const mostMembers = 7

// members is the disks and snapshots that a volume should have, by name.
type members map[string]*member

// member is one of them, and what it may hold.
type member struct {
	*oracle
	mu   sync.RWMutex // held shared by a request, and guards disk
	disk *Disk        // nil unless it is a disk that takes requests now
}

// family follows a volume's disks and snapshots through crashes. One goroutine
// changes them, while any number make requests.
type family struct {
	mu      sync.Mutex // guards certain
	certain members
	// possible is what a change that failed would have made of them, or nil.
	possible members
	births   version
}

func isSnapshot(name string) bool { return strings.Contains(name, "@") }

func (m members) names() []string { return slices.Sorted(maps.Keys(m)) }

// fork returns a member that holds what o held at some instant since start.
func (f *family) fork(o *oracle, start moment) *member {
	end := o.tick()
	o.mu.Lock()
	defer o.mu.Unlock()
	f.births++
	// With versions of its own, so that no disk's data can pass for another's.
	child := &oracle{now: end, flushed: start, last: f.births << 16, settled: slices.Clone(o.settled), changes: map[int][]*change{}, changed: slices.Clone(o.changed)}
	for sector, changes := range o.changes {
		for _, c := range changes {
			child.changes[sector] = append(child.changes[sector], &change{c.version, c.start, min(c.end, end), c.succeeded && c.end < start})
		}
	}
	return &member{oracle: child}
}

// verify checks that a change has been made whole or not at all, and every sector.
func (f *family) verify(v *Volume, settle bool) error {
	found := f.certain
	if f.possible != nil && found.verify(v, false) != nil {
		found = f.possible
	}
	if settle {
		f.certain, f.possible = found, nil
	}
	return found.verify(v, settle)
}

func (m members) verify(v *Volume, settle bool) error {
	if got := slices.Sorted(slices.Values(v.Names())); !slices.Equal(got, m.names()) {
		return fmt.Errorf("the volume has %v, and should have %v", got, m.names())
	}
	for name, want := range m {
		d, err := v.OpenDisk(name, "verify")
		if err == nil {
			err = errors.Join(want.verifyAll(d, want.flushed, settle), d.Close())
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// attach opens every disk that is not open.
func (m members) attach(v *Volume) (err error) {
	for name, one := range m {
		if one.disk == nil && !isSnapshot(name) && err == nil {
			one.mu.Lock()
			one.disk, err = v.OpenDisk(name, "load")
			one.mu.Unlock()
		}
	}
	return err
}

func (m *member) detach() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.disk != nil {
		_ = m.disk.Close() // it is open
		m.disk = nil
	}
}

func (f *family) detachAll() {
	for _, m := range f.certain {
		m.detach()
	}
}

// request makes one random request of a random disk.
func (f *family) request(w world, v *Volume, r *rand.Rand) error {
	f.mu.Lock()
	disks := slices.DeleteFunc(f.certain.names(), isSnapshot)
	m := f.certain[disks[r.IntN(len(disks))]]
	f.mu.Unlock()
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.disk == nil {
		runtime.Gosched() // or this client's loop starves the change that has detached the disk
		return nil
	}
	w.oracle = m.oracle
	return w.requestOf(v, m.disk, r)
}

// administer makes one random change to the disks and snapshots.
func (w world) administer(v *Volume, r *rand.Rand) error {
	f := w.family
	before, after := f.certain, maps.Clone(f.certain)
	names := before.names()
	name := names[r.IntN(len(names))]
	disk, _, _ := strings.Cut(name, "@")
	fresh := fmt.Sprintf("n%x", r.Uint32())
	kin := slices.DeleteFunc(slices.Clone(names), func(n string) bool { return n != name && !strings.HasPrefix(n, name+"@") })
	if r.IntN(4) == 0 { // so that the change meets a flush that is unconfirmed
		w.oracle = before[disk].oracle
		first, n := w.pick(r, sectorsPerBlock)
		if err := cmp.Or(w.write(before[disk].disk, first, n, false), w.flush(v.Sync)); err != nil && !w.excuses(err) {
			return err
		}
	}
	starts := map[string]moment{}
	for n, m := range before {
		starts[n] = m.tick()
	}
	derive := func(to, from string) { after[to] = f.fork(before[from].oracle, starts[from]) }

	var err error
	switch x, roomy := r.IntN(20), len(names) < mostMembers; {
	case x < 6 && roomy:
		other, _, _ := strings.Cut(names[r.IntN(len(names))], "@")
		err = v.Snapshot(disk+"@"+fresh, other+"@"+fresh+"b")
		derive(disk+"@"+fresh, disk)
		derive(other+"@"+fresh+"b", other)
	case x < 10 && roomy:
		err = v.Clone(name, fresh)
		derive(fresh, name)
	case x < 11 && roomy:
		err = v.Add(fresh, int64(w.blocks)*blockSize)
		after[fresh] = f.fork(newOracle(w.blocks*sectorsPerBlock), 0)
	case x < 14 && isSnapshot(name):
		before[disk].detach()
		err = v.Rollback(name)
		derive(disk, name)
	case x == 14 && !isSnapshot(name):
		before[name].detach()
		err = v.Rename(name, fresh)
		for _, n := range kin {
			after[fresh+n[len(name):]] = before[n]
			delete(after, n)
		}
	case len(kin) < len(names):
		before[name].detach()
		_, err = v.Delete(context.Background(), DeleteOptions{WithSnapshots: true, NoWait: r.IntN(4) > 0}, name)
		if store.IsNoSpace(err) && !errors.Is(err, errInjected) {
			err = fmt.Errorf("%w: a delete failed: %w", errWrong, err)
		}
		for _, n := range kin {
			delete(after, n)
		}
	}

	switch {
	case err == nil:
		f.mu.Lock()
		f.certain = after
		f.mu.Unlock()
	case !w.excuses(err):
		f.possible = after
		return err
	}
	return f.certain.attach(v)
}
